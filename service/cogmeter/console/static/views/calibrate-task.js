// The screens that the wearer works through, from the fit check to the last block.
import { button, notice, progress, say } from "../lib/components.js";
import { el, sentence, setText } from "../lib/dom.js";
import { countBlocks, recordDisplay } from "../lib/evidence.js";
import { namesInSet } from "../tasks/figures.js";
import { figure, playTrial, trialOf } from "../tasks/stage.js";
import { mount as mountFit } from "./fit.js";

export const stage = (title, ...children) =>
  el("section", { class: "card stage" }, el("h1", {}, title), children);

export function mainButton(text, onclick) {
  const node = button(text, onclick, "primary");
  node.dataset.focus = "";
  return node;
}

const lead = (text) => el("p", { class: "lead" }, text);
const totalOf = ({ plan, check, evidence, block }) => (check ? `${block.index - (block.index % 2) + 2}` : `${evidence ? "at most " : ""}${plan.blocks}`);
const blockCount = (state) => `Block ${state.block.index + 1} of ${totalOf(state)}`;
const figureRow = (names) => el("div", { class: "figures" }, names.map((name) =>
  el("div", {}, figure(name), el("span", { "aria-hidden": "true" }, sentence(name)))));
const baselineTarget = (state) => trialOf(state.plan, state.baseline_task).target;

/** The blocks so far, and how far they have come towards ruling out luck. */
export function evidenceDisplay() {
  const { record, marks, show } = recordDisplay();
  const bar = progress("Evidence against chance");
  const [figures, skipped] = [el("p", { class: "muted small" }), el("p", { class: "muted small" })];
  const node = el("div", { class: "calibration-evidence", hidden: true }, record, marks, bar, figures, skipped);
  function update({ evidence, check }) {
    node.hidden = check || !(evidence?.blocks || evidence?.not_counted);
    if (node.hidden) return;
    show(evidence);
    const { e_value: eValue, e_value_needed: needed, not_counted: notCounted } = evidence;
    bar.value = Math.log(Math.max(eValue, 1)) / Math.log(needed);
    setText(figures, `Evidence against chance: ${eValue < 10 ? eValue.toFixed(1) : Math.round(eValue).toLocaleString()}. “Works” needs ${needed}.`);
    setText(skipped, notCounted ? `${countBlocks(notCounted)} did not count, because of an interruption or too little clean signal.` : "");
  }
  return { node, update };
}

/** The window in which figures pass, and the two ways to answer. `play` shows a trial in it. */
function taskWindow(report) {
  const pane = el("div", { class: "task-pane" });
  const feedback = el("p", { class: "feedback", role: "status" });
  let playing;
  const press = () => playing.press();
  // Space would also click a focused button, so the answer is taken from the key alone.
  const answer = el("button", { class: "button primary answer", type: "button", tabindex: -1, onpointerdown: press }, "Found it");
  function onKey(event) {
    if (event.code !== "Space") return;
    event.preventDefault();
    if (!event.repeat) press();
  }
  addEventListener("keydown", onKey);
  return {
    nodes: [pane, feedback, answer],
    play(trial, elapsedS) {
      playing?.stop();
      playing = playTrial({ pane, feedback }, trial, elapsedS, report);
    },
    leave() {
      removeEventListener("keydown", onKey);
      playing?.stop();
    },
  };
}

function timeBar(label) {
  const node = progress(label);
  return { node, update: (state) => (node.value = state.progress) };
}

export function fitScreen(state, { context, next }) {
  const fit = el("div");
  const node = el("div", { class: "stack" },
    el("section", { class: "card" }, el("div", { class: "row spread" },
      el("p", {}, "Adjust any electrode that is not good. Then sit as you will at work, with your eyes open."),
      mainButton("Start the baseline", next)),
    el("div", { class: "row easy-task" },
      figureRow(baselineTarget(state)),
      el("p", {}, "The baseline is an easy task. Figures will pass by. Press the space bar, or the button, each time that you see ",
        state.plan.task === "nback" ? "this one." : "these two, one after the other."))),
    fit);
  const unmount = mountFit(fit, context);
  return { node, leave: async () => (await unmount)?.() };
}

/** It lasts until there is enough clean signal, so it plays round after round with one target. */
export function baselineScreen(first) {
  const { plan, baseline_task: block } = first;
  const target = baselineTarget(first);
  const bar = timeBar("Baseline");
  const waiting = el("p", { class: "muted small", role: "status" });
  const task = taskWindow(() => {});
  const node = stage("Baseline",
    lead(`Answer when you see: ${target.join(", then ")}. Relax your jaw, and blink as usual.`),
    task.nodes, waiting, bar.node);
  let playing = -1;
  function update(state) {
    const round = Math.floor(state.elapsed_s / plan.block_s);
    if (round > playing) {
      playing = round;
      task.play(trialOf(plan, { ...block, target, seed: block.seed + round }), state.elapsed_s % plan.block_s);
    }
    bar.update(state);
    setText(waiting, state.elapsed_s > state.duration_s + 1 ? "A little more clean signal is needed." : "");
  }
  return { node, update, leave: task.leave };
}

function checkScreen({ plan, block }, { next, skip }) {
  const seconds = Math.round(2 * (plan.prepare_s + plan.block_s));
  return {
    node: stage("Check the model for today",
      lead(`One easy and one hard block take ${seconds} s. They adjust the model for today, and test whether it can be trusted. If the result is not clear, up to two more pairs follow.`),
      figureRow(namesInSet(block.figure_set)),
      el("div", { class: "row" }, mainButton("Start the check", next), button("Skip the check", skip)),
      el("p", { class: "muted" }, "If you skip it, the model is still used. It may then read too high or too low all day, so its trust is “weak” at best.")),
  };
}

export function briefingScreen(state, actions) {
  if (state.check) return checkScreen(state, actions);
  const { block, plan } = state;
  const rule = plan.task === "nback"
    ? "Figures will appear one at a time. Before each block you are told which to look for."
    : "You will be shown a sequence to remember. Figures then move across the screen. Answer as soon as you have seen the whole sequence, in order. A sequence that is only similar does not count.";
  const isFirst = block.index === 0;
  const evidence = evidenceDisplay();
  return {
    node: stage(isFirst ? "Name these figures" : "Rest, then name these new figures",
      lead("Say a short name for each, such as the one below it."),
      figureRow(namesInSet(block.figure_set)),
      el("p", { class: "muted" }, rule, " Use the space bar or the button."),
      mainButton(isFirst ? "Start the task" : "Continue", actions.next),
      !isFirst && el("p", { class: "muted small" }, `${block.index} of ${totalOf(state)} blocks done`),
      evidence.node),
    update: evidence.update,
  };
}

export function prepareScreen(state) {
  const { target } = trialOf(state.plan, state.block);
  const bar = timeBar("Time to prepare");
  const record = el("span");
  let [title, rule, figures] = ["Remember this sequence", "Repeat the names silently, in order. It may come more than once.", target];
  if (state.plan.task === "nback") {
    const [first, second] = namesInSet(state.block.figure_set);
    [title, rule, figures] = target.length
      ? ["Look for this figure", "Answer each time that it appears.", target]
      : ["Look two back", "Answer when a figure is the same as the one two steps before it. The last figure here is an example.", [first, second, first]];
  }
  const node = stage(title, lead(rule),
    el("div", { class: "figures sequence" }, figures.map((name) => el("div", {}, figure(name)))),
    el("p", { class: "muted feedback" }, blockCount(state), record), bar.node);
  // Only a line of text: the wearer has a sequence to learn.
  function update(now) {
    bar.update(now);
    setText(record, !now.check && now.evidence?.blocks ? ` · the model was right on ${now.evidence.right} of ${now.evidence.blocks}` : "");
  }
  return { node, update };
}

export function blockScreen(state, { report }) {
  const task = taskWindow(report);
  task.play(trialOf(state.plan, state.block), state.elapsed_s);
  return {
    node: stage(blockCount(state), lead("Press the space bar, or the button, when you find it."), task.nodes),
    leave: task.leave,
  };
}

export function pausedScreen(state, { next, skip }) {
  const reason = notice("");
  const rest = state.has_baseline
    ? `${state.block.index} of ${totalOf(state)} blocks are done. The one that was interrupted will start again.`
    : `The baseline will start again.${state.blocks_done ? " The blocks that are done are kept." : ""}`;
  const evidence = evidenceDisplay();
  const choices = el("div", { class: "row" }, mainButton("Continue", next), state.check && state.has_baseline && button("Skip the check", skip));
  function update(now) {
    say(reason, now.notice, "warn");
    evidence.update(now);
  }
  return { node: stage("Paused", reason, lead(rest), choices, evidence.node), update };
}

export function onlookerScreen(state) {
  const [bar, evidence] = [timeBar("This step"), evidenceDisplay()];
  const title = state.step === "baseline" ? "Baseline" : blockCount(state);
  return {
    node: stage(title, lead("The task is showing on another page."), bar.node, evidence.node),
    update: (now) => [bar, evidence].forEach((part) => part.update(now)),
  };
}
