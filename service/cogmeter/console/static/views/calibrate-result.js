// The screens after the task: training, the verdict, and what comes of it.
import { badge, button, card, notice } from "../lib/components.js";
import { el, setText } from "../lib/dom.js";
import { VERDICT_TONES } from "../lib/estimate.js";
import { returning, whereKept } from "./calibrate-people.js";
import { evidenceDisplay, mainButton, stage } from "./calibrate-task.js";

const HEADLINES = { works: "Works for", weak: "Weak for", "does not work": "Does not work for" };
const percent = (share) => `${Math.round(100 * share)}%`;

export function trainingScreen({ step, evidence }) {
  const time = el("p", { class: "muted feedback" });
  const isTraining = step === "training";
  return {
    node: stage(!isTraining ? "Changing the model" : evidence ? "Checking the results" : "Training the model",
      isTraining && el("p", { class: "lead" }, "The task is over, so relax, but keep the headset on.", !evidence && " The model is being tested on blocks that it has not seen."),
      time),
    update: (state) => setText(time, `${Math.floor(state.elapsed_s)} s so far`),
  };
}

function evidenceCard(state) {
  const { node, update } = evidenceDisplay();
  update(state);
  return card("On each block, before learning from it", node);
}

function figuresCard(result) {
  if (result.auc === null) return null;
  const facts = [
    ["Ranking (AUC)", `${result.auc.toFixed(2)}; guessing gives 0.50`],
    ["Test against chance", `p = ${result.p_value.toFixed(3)}`],
    ["Signal withheld", percent(result.withheld)],
  ];
  return card("On blocks left out of training",
    el("p", { class: "readout" }, el("span", { class: "value" }, percent(result.balanced_accuracy)), "right; a coin gets 50%"),
    el("dl", { class: "facts" }, facts.map(([term, text]) => [el("dt", {}, term), el("dd", {}, text)])));
}

function performanceCard({ performance }) {
  const rows = [["Easy", performance.low], ["Hard", performance.high]];
  const pressed = rows.some(([, counts]) => counts.hit || counts.false_alarm);
  return card("How the task went",
    el("table", {},
      el("tr", {}, ["Blocks", "Found", "Missed", "False alarms"].map((text) => el("th", { scope: "col" }, text))),
      rows.map(([title, counts]) => el("tr", {},
        el("th", { scope: "row" }, title),
        ["hit", "miss", "false_alarm"].map((event) => el("td", {}, String(counts[event] ?? 0)))))),
    notice(!pressed && "No answers were given. Was the task understood?", "warn"));
}

/** The verdict's advice is for any model, so this says how to follow it here. */
function adviceFor({ result, plan }) {
  const harder = plan.task === "nback" ? "Try the sequence task" : "Choose a sequence that is difficult but possible";
  return result.advice.replace("Make the conditions differ more", harder).replace("record more blocks", "calibrate again");
}

export function verdictScreen(state, { post, end }) {
  const { name, purpose, calibration, evidence } = state;
  const { result } = calibration;
  const isUsable = result.outcome !== "does not work";
  const goLive = purpose === "train"
    ? mainButton("Take a new baseline", () => post("/returning", returning(name)))
    : mainButton("Use this model now", () => post("/live"));
  return {
    node: el("div", { class: "stack" },
      el("section", { class: `card verdict ${VERDICT_TONES[result.outcome]}` },
        el("div", { class: "row spread" },
          el("h1", {}, `${HEADLINES[result.outcome]} ${name}`),
          calibration.is_simulated && badge("Simulated wearer", "info")),
        el("p", { class: "lead" }, result.reason.replace("the classes", "easy and hard work")),
        Boolean(result.advice) && el("p", {}, el("strong", {}, "What to try: "), adviceFor(calibration)),
        !isUsable && el("p", { class: "muted" }, "The model in use has not changed, and any earlier model is kept. EEG does not show load in everyone. That says nothing about ability or health."),
        el("div", { class: "row" }, isUsable ? [goLive, button("Not now", end)] : mainButton("Start again", end))),
      el("div", { class: "columns" }, evidence ? evidenceCard(state) : figuresCard(result), performanceCard(calibration)),
      isUsable && card("From the model’s card", result.notes.map((note) => el("p", { class: "muted" }, note)))),
  };
}

/** What the model's trust is in this session, and why. */
function trustNotice({ calibration, check, evidence, purpose, blocks_done: blocksDone }) {
  if (evidence?.trust === "works") {
    return notice(check ? "It passed the check, and is adjusted for today. Its trust is “works”." : "Its trust is “works”.", "good");
  }
  if (evidence ? !evidence.needs_check : calibration?.result.outcome === "weak") return notice("It is weak: do not act on it alone.", "warn");
  const cause = check && blocksDone >= 2 && evidence?.check !== "due"
    ? `It did not pass the check. ${evidence?.check === "doubtful" ? "The result was not clear. Go on with the check in the Live view, or calibrate again." : "Adjust the electrodes and take a new baseline, or calibrate again."}`
    : `It has not been checked${purpose === "returning" ? " today" : " live"}, so it may read too high or too low. To check it, label one easy and one hard block in the Live view.`;
  return notice(`Its trust is “weak”. ${cause}`, "warn");
}

export function liveScreen(state, { context, end }) {
  const { name } = state;
  return {
    node: stage(`The model of ${name} is live`,
      trustNotice(state),
      el("p", { class: "lead" }, "Next time, choose this name for a new baseline and a short check."),
      el("div", { class: "row" },
        mainButton("See the live load", () => end().then(() => context.navigate("live"))),
        button("Done", end))),
  };
}

export function stoppedScreen({ name, purpose, notice: reason, calibration }, { post, end }) {
  const isRecorded = calibration && purpose !== "returning";
  const canTrain = isRecorded && !calibration.why_not_trainable;
  return {
    node: stage("Stopped", notice(reason, "warn"),
      isRecorded && [!canTrain && el("p", { class: "lead" }, calibration.why_not_trainable), whereKept(calibration)],
      el("div", { class: "row" },
        canTrain && mainButton(`Train from ${calibration.blocks_done} blocks`, () => post("/train", { name, calibration: calibration.id })),
        canTrain ? button("Start again", end) : mainButton("Start again", end))),
  };
}
