// People's calibrated and learnt models: on this headset now, and on the disk.
import { download } from "../lib/api.js";
import { badge, button, card, notice, say } from "../lib/components.js";
import { el, loadStyle, sentence, setText } from "../lib/dom.js";
import { leadingModel, trustTone } from "../lib/estimate.js";
import { countBlocks, describeRecord, describeUnsaved } from "../lib/evidence.js";
import { sayFailure } from "../lib/failures.js";

await loadStyle(new URL("people.css", import.meta.url));

const REFRESH_MS = 2000;
const LEARNT_ENDING = /^((-[0-9a-f]{6})?(-[\d.]+s)?-learnt)?$/; // As in people/learnt.py.

/** A row of buttons, whose last asks before it acts. */
function actionsWithQuestion(others, verb, question, act) {
  const [first, cancel] = [button(verb, () => ask(true), "danger"), button("Cancel", () => ask(false), "quiet")];
  const actions = el("div", { class: "row" }, others, first);
  const confirm = button(`${verb} permanently`, () => {
    ask(false);
    act();
  }, "danger");
  const asking = el("div", { class: "row asking", hidden: true }, el("p", {}, question), confirm, cancel);
  function ask(isAsking) {
    [asking.hidden, actions.hidden] = [!isAsking, isAsking];
    (isAsking ? cancel : first).focus();
  }
  return [actions, asking];
}

export function mount(root, { api, messages, path, headsetId }) {
  const [outcome, summary, stored] = [notice(""), el("p"), el("div")];
  let listed, catalogue, isCalibrated, modelQuery;

  async function attempt(action, done = "") {
    try {
      await action();
      say(outcome, done, "good");
    } catch (error) {
      sayFailure(outcome, error);
    }
    refresh();
  }

  function rowOf(each) {
    const query = new URLSearchParams({ person: each.person, model: each.model });
    const saved = new Date(each.time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
    const actions = each.is_learnt
      ? actionsWithQuestion(
        button("Export", () => attempt(() => download(`/api/learnt/export?${query}`, `${each.model}.cogmodel`))),
        "Erase", `This deletes what this model has learnt from the labels of ${each.person}.${each.calibration ? " The calibration stays." : ""} A headset that runs it stops using it.`,
        () => attempt(() => api.delete(`/api/learnt?${query}`), `Erased ${each.model} of ${each.person}.`))
      : calibrationActions(each.person, each.calibration);
    const facts = each.is_learnt
      ? `${each.model}. ${describeRecord(each)}. Saved ${saved}.`
      : `Calibration of ${saved}.${each.blocks ? ` ${describeRecord(each)}.` : ""}`;
    return row(each.person, [each.is_next && badge("Runs next time", "info"), badge(sentence(each.level), trustTone(each.level))], facts, actions);
  }

  function calibrationActions(person, calibration) {
    return actionsWithQuestion(null, "Erase",
      `This deletes this calibration of ${person}: its EEG recording, its model, and all that the model has learnt from ${person} since. A headset that runs it changes to the next best model.`,
      () => attempt(() => api.delete(`/api/people/calibration?${new URLSearchParams({ person, calibration })}`), `Erased the calibration of ${person}.`));
  }

  function row(person, badges, facts, actions) {
    return el("li", { class: "stack" },
      el("div", { class: "row spread" }, el("strong", {}, person), el("div", { class: "row" }, badges)),
      el("p", { class: "muted" }, facts), actions);
  }

  /** A calibration that gave no usable model still has a recording, which can be erased. */
  function rowsOf({ name, calibrations }, { learnt, calibrated }) {
    const models = [...learnt, ...calibrated].filter((each) => each.person === name);
    const others = calibrations.filter(({ id }) => !calibrated.some((each) => each.calibration === id));
    return [
      ...models.sort((a, b) => b.is_next - a.is_next).map(rowOf),
      ...others.map(({ id, began, result }) => row(name, badge(result ? "No usable model" : "Unfinished"),
        `Calibration of ${new Date(began).toLocaleString([], { dateStyle: "medium", timeStyle: "short" })}.`, calibrationActions(name, id))),
    ];
  }

  async function refresh() {
    // The shell reports a lost connection.
    const answers = await Promise.all([api.get("/api/learnt"), api.get("/api/people")]).catch(() => null);
    const isAsking = stored.querySelector(".asking:not([hidden])");
    if (!answers || isAsking || JSON.stringify(answers) === listed) return;
    [listed, [catalogue]] = [JSON.stringify(answers), answers];
    const rows = answers[1].people.flatMap((person) => rowsOf(person, catalogue));
    stored.replaceChildren(rows.length
      ? el("ul", {}, rows)
      : el("p", { class: "muted" }, "None yet. Calibrate a person, or start cogmeter with --person NAME, turn learning on in Live, and label some blocks."));
    if (messages.status) showRunning(messages.status);
  }

  const [question, unsaved, nothing] = [el("span"), notice(""), el("p", { class: "muted small" })];
  const [resetActions, resetQuestion] = actionsWithQuestion(
    button("Export", () => attempt(() => download(`${path}/learning/export?${modelQuery}`, `${headsetId}-learnt.cogmodel`))),
    "Reset", question,
    () => attempt(() => api.post(`${path}/learning/reset?${modelQuery}`), isCalibrated ? "The model is as its calibration left it." : "The model is as it was before any label."));
  const running = card(`On this headset · ${headsetId}`, summary, unsaved, resetActions, resetQuestion, nothing);
  running.hidden = true;

  function showRunning(status) {
    const name = leadingModel(status);
    const evidence = status.labels[name];
    running.hidden = !evidence || !catalogue;
    if (running.hidden) return;
    const learnt = evidence.learnt_blocks ? `has learnt from ${countBlocks(evidence.learnt_blocks)}` : "has learnt nothing";
    setText(summary, `${name} ${learnt} of ${status.wearer ?? "an unnamed wearer"}. ${describeRecord(evidence)}.`);
    say(unsaved, describeUnsaved(evidence), "bad");
    modelQuery = new URLSearchParams({ model: name });
    const isWearers = (each) => each.person.toLowerCase() === status.wearer?.toLowerCase();
    isCalibrated = catalogue.calibrated.some((each) => name.startsWith(each.model) && (isWearers(each) || !status.wearer));
    const hasCopy = catalogue.learnt.some((each) =>
      isWearers(each) && each.model.startsWith(name) && LEARNT_ENDING.test(each.model.slice(name.length)));
    const hasLabels = name.endsWith("-learnt") || evidence.new_blocks > 0 || hasCopy;
    resetActions.lastChild.hidden = !hasLabels;
    setText(nothing, !hasLabels && isCalibrated ? "Nothing has been labelled since its calibration, so there is nothing to reset. To delete the calibration, erase it below." : "");
    setText(question, `This deletes the blocks that were labelled${isCalibrated ? " since the calibration" : ""} and what was learnt from them${hasCopy ? ", also on the disk" : ""}.`
      + (isCalibrated ? " The calibration stays. Its trust is then “weak” until the next check." : ""));
  }
  messages.on("status", showRunning);
  root.append(el("div", { class: "stack narrow learnt-models" },
    el("h1", {}, "Personal models"), outcome, running, card("Stored", stored),
    el("p", { class: "muted small" }, "An exported bundle contains no name and no raw EEG, but it does contain the mean features of each block. Run it with ",
      el("code", {}, "--model FILE"), ".")));
  const timer = setInterval(refresh, REFRESH_MS);
  refresh();
  return () => clearInterval(timer);
}
