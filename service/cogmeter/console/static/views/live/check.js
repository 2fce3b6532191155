// The one-minute check: one easy and one hard block of the wearer's own task, with learning on.
// It is driven by status messages and not by timers, which a hidden tab slows down.
import { Chime } from "../../audio/chime.js";
import { button, notice, progress, say } from "../../lib/components.js";
import { el, setText } from "../../lib/dom.js";

const BLOCK_S = 30;
const TASK = { low: "easy", high: "hard" };
const OFFERS = {
  new_session: "This model worked before, but it may read too high or too low today. A check on your own task tests that.",
  signal_changed: "A check on your own task tests the model on the changed signal. If someone else now wears the cap, pick that person in Calibrate instead: these blocks count for whoever is named.",
  zero_point_lost: "Take a new baseline first. Then a check on your own task tests the model again.",
};

/** `send(label)` and `setLearning(isOn)` resolve to whether the daemon took them. */
export function checkGuide({ send, setLearning, onChange }) {
  const [text, bar, outcome] = [el("p", { role: "status" }), progress("Block"), notice("")];
  const [next, stop] = [button("", proceed, "primary"), button("Cancel the check", cancel, "quiet")];
  const guide = el("div", { class: "stack check", hidden: true }, text, bar, el("div", { class: "row" }, next, stop));
  let chime;
  // A block goes through "ready", "starting", "running" and "ending". Without a check it is "idle".
  let [step, level, isOffered, blockSince, cause] = ["idle", "low", false, null, null];

  function go(nextStep, nextLevel = level) {
    [step, level] = [nextStep, nextLevel];
    draw();
    onChange();
  }

  function draw() {
    guide.hidden = step === "idle" && !isOffered;
    [next.hidden, stop.hidden] = [step !== "idle" && step !== "ready", step === "idle"];
    bar.hidden = !next.hidden;
    setText(next, step === "idle" ? "Do the one-minute check" : `Start the ${TASK[level]} block`);
    setText(text, {
      idle: `${OFFERS[cause] ?? OFFERS.new_session} The check turns learning on.`,
      ready: `Block ${level === "low" ? 1 : 2} of 2. Make your task ${TASK[level]}, and then start. It takes ${BLOCK_S} s.`,
      ending: "Scoring the block…",
    }[step] ?? `Continue the ${TASK[level]} task until the chime.`);
  }

  async function proceed() {
    say(outcome, "");
    if (step === "idle") {
      if (await setLearning(true)) go("ready", "low");
      return;
    }
    (chime ??= new Chime()).unblock();
    bar.value = 0;
    go("starting");
    if (!(await send(level))) go("ready");
  }

  /** A block that is left open would go on for ever, under a label that is not true. */
  function cancel() {
    if (step === "starting" || step === "running") send("undo");
    go("idle");
  }

  function conclude({ last_block: block, trust, check }) {
    if (block?.reason) {
      say(outcome, "That block did not count. Do it again.", "warn");
      go("ready");
    } else if (level === "low") {
      go("ready", "high");
    } else if (check === "doubtful") {
      say(outcome, "The result is not clear yet. Do one more easy and one more hard block.");
      go("ready", "low");
    } else {
      const advice = check ? "Look at the cap, take a new baseline, and try again with tasks that differ more. If that fails too, calibrate." : "Label more blocks.";
      if (trust === "works") say(outcome, "The check is passed.", "good");
      else say(outcome, `The model did not pass the check. ${advice}`, "warn");
      go("idle");
    }
    if (!guide.hidden) next.focus({ preventScroll: true });
  }

  /** Takes each status's evidence, and how long its label has lasted. */
  function follow(evidence, lastedS) {
    [isOffered, cause] = [evidence.needs_check, evidence.cause];
    const isNew = evidence.label_since !== blockSince;
    if (step === "starting" && isNew && evidence.label === level) {
      step = "running";
    } else if (step === "running" && isNew) {
      say(outcome, "Another label arrived, so the check has stopped.", "warn");
      step = "idle";
    } else if (step === "ending" && isNew) {
      conclude(evidence);
    }
    blockSince = evidence.label_since;
    if (step === "running") {
      bar.value = lastedS / BLOCK_S;
      if (lastedS >= BLOCK_S) endBlock();
    }
    draw();
  }

  async function endBlock() {
    step = "ending";
    if (await send("none")) chime.play("done");
    else step = "running";
  }

  function destroy() {
    cancel();
    chime?.close();
  }

  return { node: [guide, outcome], follow, cancel, destroy, isRunning: () => step !== "idle" };
}
