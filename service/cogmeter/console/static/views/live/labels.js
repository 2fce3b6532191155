// Labelling the wearer's own task, and the evidence that the labelled blocks give.
import { badge, button, card, notice, say } from "../../lib/components.js";
import { el, minutesAndSeconds, setText } from "../../lib/dom.js";
import { leadingModel } from "../../lib/estimate.js";
import { countBlocks, describeGrades, describeUnsaved, recordDisplay } from "../../lib/evidence.js";
import { sayFailure } from "../../lib/failures.js";
import { GRADE_WORDS, gradeOf, shortLabel } from "../../lib/levels.js";
import { checkGuide } from "./check.js";
import { ratingPrompt } from "./rating.js";

const LABELS = {
  low: { key: "L", text: "Low", hint: "The task is easy from now on" },
  medium: { key: "M", text: "Medium", hint: "The task is between easy and hard from now on" },
  high: { key: "H", text: "High", hint: "The task is hard from now on" },
  none: { key: "N", text: "None", hint: "End the block" },
  undo: { key: "U", text: "Undo", hint: "Cancel the open block, or else take back the last counted one" },
};
// A label takes effect after a second, and the status comes once a second.
const PENDING_MS = 2500;

function describeLearning({ learning, learnt_blocks: learnt, save_failure: failure }, wearer) {
  const so = learnt ? `It has learnt from ${countBlocks(learnt)}. ` : "";
  if (!learning) return `${so}Labelled blocks only test the model.`;
  if (failure) return so;
  const kept = wearer ? `What it learns is kept for ${wearer}.` : "No wearer is named, so what it learns is lost at a restart. Start cogmeter with --person NAME.";
  return `${so || "Each block first tests the model, and then the model learns from it. "}${kept}`;
}

function describeLeftOut({ last_block: last, not_counted: count }) {
  if (!last?.reason) return "";
  const others = count > 1 ? ` In all, ${countBlocks(count)} did not count.` : "";
  const block = last.label in GRADE_WORDS ? `${last.label} block` : `block, labelled ${shortLabel(last.label)},`;
  return `The last ${block} does not count: ${last.reason}.${others}`;
}

function describeDemand(demand) {
  if (!demand) return "";
  const { name, value, range: [low, high], reason, blocks } = demand;
  const source = `${demand.source === "lsl" ? "LSL stream" : "MQTT topic"} “${name}”`;
  if (reason) return `The demand is not labelling now. ${reason}`;
  return `The ${source} labels this session. It is ${Number(value.toPrecision(4))} now, on a scale from ${low} to ${high}, and has labelled ${countBlocks(blocks)}. Your own ratings meanwhile label nothing, but a recording keeps them for its report.`;
}

export function labelsCard(context) {
  const { api, messages, path, headsetId } = context;
  const [inForce, outcome, leftOut, unsaved] = [badge("No label"), notice(""), notice(""), notice("")];
  const [record, needed, learnt] = [recordDisplay(), el("p", { class: "needed" }), el("span")];
  const learn = el("input", { type: "checkbox", role: "switch", onchange: () => setLearning(learn.checked) });
  const buttons = Object.entries(LABELS).map(([label, { key, text, hint }]) => {
    const node = button([text, el("kbd", { "aria-hidden": "true" }, key)], () => send(label));
    node.title = hint;
    node.dataset.label = label;
    node.setAttribute("aria-keyshortcuts", key);
    return node;
  });
  const check = checkGuide({ send, setLearning, onChange: () => draw() });
  const rating = ratingPrompt((body) => api.post(`${path}/label`, body), headsetId);
  const [demand, grades] = [el("div", { class: "notice demand", hidden: true }), el("p", { class: "grades" })];
  let [pending, switchedMs] = [null, -Infinity];

  /** False if it was refused. */
  async function command(name, body) {
    try {
      await api.post(`${path}/${name}`, body, { keepalive: true });
      say(outcome, "");
      return true;
    } catch (error) {
      sayFailure(outcome, error);
      return false;
    }
  }

  async function send(label) {
    if (!(await command("label", { label }))) return false;
    pending = { label: label in GRADE_WORDS ? label : null, since: evidenceOf(messages.status)?.label_since, atMs: performance.now() };
    draw();
    return true;
  }

  async function setLearning(isOn) {
    // A status that is already on its way must not flip the switch back.
    [learn.checked, switchedMs] = [isOn, performance.now()];
    const isDone = await command("learning", { learn: isOn });
    if (!isDone) learn.checked = !isOn;
    return isDone;
  }

  const evidenceOf = (status) => status?.labels[leadingModel(status)];
  // Labels are on the signal's clock, so the newest estimate tells how long one has lasted.
  const lastedS = (status, { label_since: since }) => Math.max((status.latest.workload?.t ?? status.t) - since, 0);

  function draw() {
    const { status } = messages;
    const evidence = evidenceOf(status);
    node.hidden = !evidence;
    if (!evidence) return;
    if (pending && (pending.since !== evidence.label_since || performance.now() - pending.atMs > PENDING_MS)) pending = null;
    const label = pending ? pending.label : evidence.label;
    const seconds = pending ? 0 : lastedS(status, evidence);
    say(inForce, label ? `${GRADE_WORDS[label] ?? `Label ${shortLabel(label)}`} for ${minutesAndSeconds(seconds)}` : status.demand?.is_labelling ? "By the demand" : "No label");
    inForce.dataset.label = label ? gradeOf(label) : "";
    say(demand, describeDemand(status.demand), status.demand?.is_labelling ? "info" : "warn");
    setText(grades, describeGrades(evidence));
    const estimate = status.latest.workload;
    const isInUse = label || check.isRunning();
    rating.follow(estimate?.t ?? status.t, isInUse ? "This time has a label already. Press None first." : estimate?.baseline < 1 && estimate.state === "ok" ? "The baseline is not complete." : "", status.wearer ?? null);
    for (const each of buttons) {
      each.disabled = check.isRunning();
      if (each.dataset.label in GRADE_WORDS) each.setAttribute("aria-pressed", each.dataset.label === label);
    }
    if (performance.now() - switchedMs > PENDING_MS) learn.checked = evidence.learning;
    setText(learnt, `${describeLearning(evidence, status.wearer)} `);
    say(unsaved, describeUnsaved(evidence), "bad");
    record.show(evidence);
    setText(needed, evidence.needed ? `Still needed: ${evidence.needed}` : "Nothing more is needed. Further blocks continue to test the model.");
    say(leftOut, describeLeftOut(evidence), "warn");
  }

  function onKey(event) {
    if (event.repeat || event.ctrlKey || event.metaKey || event.altKey || node.hidden) return;
    if (event.target.matches("select, textarea, input:not([type=checkbox])")) return;
    if (event.key?.toUpperCase() === "R") rating.open();
    // Not through the button, which would drop a label while its last one is on its way.
    const pressed = buttons.find((each) => LABELS[each.dataset.label].key === event.key?.toUpperCase());
    if (pressed && !pressed.disabled) send(pressed.dataset.label);
  }

  const node = el("div", { class: "lead labels", hidden: true },
    card(null,
      el("div", { class: "row spread" }, el("h2", {}, "Label your task"), inForce), demand,
      el("div", { class: "keys", role: "group", "aria-label": "Labels" }, buttons), rating.node, outcome,
      el("label", { class: "row learn" }, learn, "Learn from the labels"), unsaved,
      el("p", { class: "muted small" }, learnt, el("a", { href: `#/people/${headsetId}` }, "Personal models"))),
    card(null,
      el("div", { class: "row spread" }, el("h2", {}, "Evidence"), record.record),
      record.marks,
      el("p", { class: "muted small" }, "Label easy periods Low and hard periods High, in turn, for at least 20 s each. The model is right if the mean load is under 0.5 in a Low block, or over 0.5 in a High block. For a label between, a load within 0.25 of it is right too."),
      needed, grades, leftOut, check.node));
  messages.on("status", (status) => {
    const evidence = evidenceOf(status);
    if (evidence) check.follow(evidence, lastedS(status, evidence));
    draw();
  });
  addEventListener("keydown", onKey);
  addEventListener("pagehide", check.cancel);
  function destroy() {
    removeEventListener("keydown", onKey);
    removeEventListener("pagehide", check.cancel);
    check.destroy();
    rating.destroy();
  }
  return { node, destroy };
}
