// The parts of a sitting's screens that the Sitting view and the home view share.
import { button, notice, progress, say } from "../../lib/components.js";
import { el, setText } from "../../lib/dom.js";
import { STALE_S } from "../../lib/estimate.js";
import { afterSecondTap } from "../../lib/presses.js";

export const heading = (...text) => el("h1", { tabindex: -1 }, text);
export const scene = (tone, ...children) => el("section", { class: `card scene ${tone}` }, children);
export const nameOf = (person) => el("bdi", {}, person);
export const whose = (person) => el("p", { class: "whose" }, "Sitting for ", el("strong", {}, nameOf(person)));

const REST_STEPS = ["Put the headset on and sit comfortably.", "Press Start and close your eyes.", "Stay still and awake until the chime."];
export const steps = (texts = REST_STEPS) => el("ol", {}, texts.map((text) => el("li", {}, text)));

/** The newest `quality` message, or null if it is out of date. */
export const qualityNow = (messages) =>
  (messages.connected && messages.ageS("quality") <= STALE_S ? messages.latest.quality : null);

export const NO_SIGNAL_ADVICE = ["The headset stopped sending.", "Check that it is charged and switched on."];

export const uncountedWarning = ({ sitting_left_out: why }) => why && `This sitting will not count, because it is ${why}.`;

/** `trouble()` gives what is wrong with the signal, as [text, tone], or nothing. */
export function runningScreen({ person }, { chime, cancel }, trouble) {
  const [bar, line] = [progress("Progress of the sitting"), el("p", { class: "muted", "aria-hidden": "true" })];
  const [lead, signal, uncounted] = [el("p", { class: "lead" }), notice(""), notice("")];
  // Any press unblocks the chime.
  const sound = button("Turn the sound on", () => {}, "primary");
  const node = scene("running",
    whose(person),
    heading("Close your eyes"),
    lead,
    el("div", { class: "stack" }, bar, line, uncounted, el("div", { class: "stack slot" }, sound, signal),
      el("div", { class: "row minor" }, afterSecondTap(button("Cancel", cancel)))));
  function update(status) {
    say(signal, ...(trouble() ?? [""]));
    say(uncounted, uncountedWarning(status), "info");
    sound.hidden = !chime.isBlocked;
    setText(lead, chime.isBlocked ? "First turn the sound on, so that you hear the end." : "Stay still and awake until you hear the chime.");
    if (status.sitting_progress === null) return;
    setText(node.querySelector("bdi"), status.person); // Another page may have started a new sitting.
    bar.value = status.sitting_progress;
    setText(line, `${Math.floor(100 * bar.value)}% done`);
  }
  return { node, update };
}

export const failedScreen = (person, reasons, again, ...more) => ({
  node: scene("warn",
    heading("This sitting did not work"),
    whose(person),
    el("p", { class: "lead" }, "You can open your eyes."),
    el("div", { class: "why" }, reasons.filter(Boolean).map((text) => el("p", {}, text))),
    el("div", { class: "stack" }, button("Try again", () => again(person), "primary"), more)),
});

export const doneScreen = ({ advice, history_status: status, history_reason: reason }, ...children) => ({
  node: scene("good",
    heading("All done"),
    el("p", { class: "lead" }, "You can open your eyes and take the headset off."),
    notice(advice),
    status === "left_out" && notice(`This sitting does not count, because it was ${reason}.`),
    children),
});
