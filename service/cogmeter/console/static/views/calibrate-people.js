// The first screen: a new calibration, or somebody who has had one.
import { badge, button, card, field, notice } from "../lib/components.js";
import { el, sentence } from "../lib/dom.js";
import { trustTone, VERDICT_TONES } from "../lib/estimate.js";
import { describeRecord } from "../lib/evidence.js";
import { oneAtATime } from "../lib/presses.js";

const PLAN_FIELDS = ["blocks", "block_s", "prepare_s", "baseline_s", "span", "seed", "task"];
const FEWEST_BLOCKS_TO_WORK = 16; // As in people/calibrations.py.
const SHORTEST_BLOCK_S = 8; // As in scoring/labels.py.

/** The page's address may change the plan, as in `?blocks=8&block_s=6`. */
export function planFromAddress() {
  const given = [...new URLSearchParams(location.search)].filter(([key]) => PLAN_FIELDS.includes(key));
  return Object.fromEntries(given.map(([key, text]) => [key, key === "task" ? text : Number(text)]));
}

/** The request of a returning person. A check is offered if its blocks would count. */
export function returning(name) {
  const plan = planFromAddress();
  return { name, plan, check: !(plan.block_s < SHORTEST_BLOCK_S) };
}

const dateOf = ({ began }) => new Date(began).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

export const whereKept = ({ folder }) =>
  el("p", { class: "muted small where" }, "The recording is kept on cogmeter’s computer, in ", el("code", {}, folder));

const isKnown = ({ model, calibrations }) => model || calibrations.length;

function personRow({ name, kept, model: best, calibrations }, { post }) {
  const model = !best?.is_learnt && calibrations.find((each) => each.id === kept);
  const baseline = button("Take a new baseline", () => post("/returning", returning(name)), "primary");
  const learnt = best?.is_learnt && el("div", { class: "row spread" },
    el("div", { class: "row" },
      badge(sentence(best.level), trustTone(best.level)),
      el("span", { class: "muted small" }, `Learnt from labels. ${describeRecord(best)}`)),
    baseline);
  const lines = calibrations
    .filter((each, index) => each === model || index === 0 || !(each.result || each.why_not_trainable))
    .map((each) => {
      const { result, why_not_trainable: whyNot } = each;
      const action = each === model
        ? baseline
        : !result && !whyNot && button(`Train from ${each.blocks_done} blocks`, () => post("/train", { name, calibration: each.id }));
      return el("div", { class: "row spread" },
        el("div", { class: "row" },
          result ? badge(sentence(result.outcome), VERDICT_TONES[result.outcome]) : badge("Unfinished"),
          el("span", { class: "muted small" }, dateOf(each), each.is_simulated && ", simulated")),
        action,
        !result && whyNot && el("p", { class: "muted small" }, whyNot),
        !result && whereKept(each));
    });
  return el("li", {}, el("strong", { class: "who" }, name), learnt, lines);
}

export function startScreen(_, actions) {
  const name = el("input", { required: true, maxlength: 60, autocomplete: "off", "data-focus": true });
  const task = el("select", {},
    el("option", { value: "sequence" }, "Find a sequence (recommended)"),
    el("option", { value: "nback" }, "N-back"));
  const span = el("select", {}, [3, 4, 5, 6].map((n) => el("option", { value: n, selected: n === 5 }, `${n} figures`)));
  const spanField = field("Hard sequence", span, "As long as this person can just hold in mind.");
  const given = planFromAddress();
  [task.value, span.value] = [given.task ?? task.value, given.span ?? span.value];
  const showSpan = () => (spanField.hidden = task.value !== "sequence");
  task.addEventListener("change", showSpan);
  showSpan();
  // A menu is empty if the address gave none of its choices. The daemon then says what is allowed.
  const start = oneAtATime(() => actions.post("", {
    name: name.value,
    plan: { ...given, task: task.value || given.task, span: Number(span.value || given.span) },
  }));
  const known = el("div");
  actions.context.api.get("/api/people").then(
    ({ people }) => known.append(people.some(isKnown)
      ? el("ul", { class: "people" }, people.filter(isKnown).map((person) => personRow(person, actions)))
      : el("p", { class: "muted" }, "Nobody is calibrated yet. After a calibration, a person needs only a new baseline and a short check each time.")),
    (error) => known.append(notice(error.message, "bad")));
  const { blocks, block_s: blockS } = given;
  const isChanged = Object.keys(given).length > 0;
  return {
    node: el("div", { class: "columns start" },
      card("New calibration",
        el("form", { class: "stack", onsubmit: start },
          el("p", { class: "muted" }, "An easy and a hard memory task give this person a model of their own. The calibration stops as soon as the verdict is clear, and takes ten minutes at most."),
          notice(isChanged && "This page’s address changes the usual plan."),
          notice(blockS < SHORTEST_BLOCK_S && blocks < FEWEST_BLOCKS_TO_WORK
            && `With ${blocks} short blocks, a good result could be chance, so the best verdict is “weak”. “Works” needs ${FEWEST_BLOCKS_TO_WORK} blocks.`, "warn"),
          field("Name", name, "The EEG recording and the model are kept under it, on cogmeter’s computer."),
          field("Task", task),
          spanField,
          el("button", { class: "button primary" }, "Begin"))),
      card("Calibrated before", known)),
  };
}
