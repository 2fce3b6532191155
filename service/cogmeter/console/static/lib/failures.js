// Why a command failed. The reason was true at that moment, so it stays only until something changes.
import { say } from "./components.js";

// The status comes once a second, so a change in it can be the very cause of a newer failure.
const SETTLED_MS = 2000;

/** @typedef {{ text: string, isUnanswered: boolean, atMs: number }} Failure */

/** @type {Map<HTMLElement, Failure>} */
const shown = new Map();

/**
 * @param {HTMLElement} node A notice.
 * @param {{ message: string, status?: number }} error
 */
export function sayFailure(node, { message, status }) {
  say(node, message, "bad");
  shown.set(node, { text: message, isUnanswered: status === 0, atMs: performance.now() });
}

/** @param {(failure: Failure) => boolean} isPast */
function clear(isPast) {
  for (const [node, failure] of shown) {
    if (!isPast(failure)) continue;
    if (node.textContent === failure.text) say(node, "");
    shown.delete(node);
  }
}

/** @param {Failure} failure */
const isSettled = ({ atMs }) => performance.now() - atMs > SETTLED_MS;

/** For when the user corrects a field, or the connection or the signal is back. */
export const clearFailures = () => clear(() => true);

/** For when the daemon has answered. */
export const clearUnanswered = () => clear((failure) => failure.isUnanswered && isSettled(failure));

/**
 * Clears failures as the state of a headset changes.
 * @param {import("./messages.js").MessageStream} messages
 */
export function clearFailuresOnChange(messages) {
  /** @type {boolean | undefined} */
  let hadSignal;
  let lastState = "";
  messages.on("open", clearFailures);
  messages.on("quality", () => {
    if (messages.hasSignal && hadSignal === false) clearFailures();
    hadSignal = messages.hasSignal;
  });
  messages.on("status", () => {
    const { stream, montage, models, wearer, recording, sitting_progress: sitting, history_failure: history } = messages.status;
    // The signal may come before the first report of its absence.
    hadSignal ??= Boolean(messages.status.signal) && messages.status.latest.workload?.state !== "no_signal";
    const state = JSON.stringify([stream, montage, models, wearer, history, !recording, sitting === null]);
    if (state !== lastState) clear(isSettled);
    lastState = state;
  });
}
