// The Instantaneous Self-Assessment (ISA): the wearer rates their workload in five steps.
// It is driven by status messages and not by timers, which a hidden tab slows down.
import { Chime } from "../../audio/chime.js";
import { button, notice, say } from "../../lib/components.js";
import { el, minutesAndSeconds, setText } from "../../lib/dom.js";
import { sayFailure } from "../../lib/failures.js";

const STEPS = [
  ["Very low", "Little or nothing to do"],
  ["Relaxed", "More than enough time"],
  ["Comfortable", "Busy, with time for everything"],
  ["High", "Very little time to spare"],
  ["Excessive", "Falling behind"],
];
const INTERVALS_MIN = [0, 1, 2, 3, 5, 10];
const INTERVAL_KEY = "cogmeter-rating-min";
const FIRST_RATING_S = 120;
const SHORTEST_RATING_S = 8;
const LONGEST_RATING_S = 600;

/**
 * @param {(body: { label: number, last_s: number }) => Promise<unknown>} post Throws a refusal.
 * @param {string} headsetId
 */
export function ratingPrompt(post, headsetId) {
  const storageKey = `${INTERVAL_KEY}-${headsetId}`;
  const [question, problem, outcome] = [el("p"), notice(""), el("p", { class: "muted small", role: "status", hidden: true })];
  const steps = STEPS.map(([word, hint], index) =>
    button([el("span", { class: "number" }, String(index + 1)), el("strong", {}, word), el("small", {}, hint)], () => rate(index)));
  const dialog = el("dialog", { class: "rating", "aria-label": "Rate your workload", onkeydown: onKey, onclose: () => (askedS = nowS) },
    el("div", { class: "stack" },
      // The focus starts on the heading, so that a key meant for the task gives no rating.
      el("h2", { tabindex: -1, autofocus: true }, "How high was your workload?"), question,
      el("div", { class: "steps" }, steps), problem,
      el("div", { class: "row spread" }, el("span", { class: "muted" }, "Press 1 to 5, or Esc to skip."), button("Skip", () => dialog.close()))));
  const ask = button(["Rate", el("kbd", { "aria-hidden": "true" }, "R")], open);
  ask.setAttribute("aria-keyshortcuts", "R");
  const chosen = Number(sessionStorage.getItem(storageKey));
  const interval = el("select", { "aria-label": "Ask for a rating", onchange: setEvery },
    INTERVALS_MIN.map((minutes) => el("option", { value: minutes, selected: minutes === chosen }, minutes ? `Ask every ${minutes} min` : "Only on request")));
  /** @type {Chime | undefined} */
  let chime;
  // These are on the signal's clock.
  let [nowS, askedS, ratedS] = [NaN, NaN, NaN];
  // The daemon labels nothing before this, so the question must not be about earlier time either.
  let freeSinceS = -Infinity;
  /** @type {string | null | undefined} */
  let wearer;

  const spanS = () => Math.max(1, Math.min(Math.round(Number.isNaN(ratedS) ? 60 * interval.value || FIRST_RATING_S : nowS - ratedS), Math.round(nowS - freeSinceS), LONGEST_RATING_S));
  const drawQuestion = () => setText(question, `Think of the last ${minutesAndSeconds(spanS())} min.`);

  function setEvery() {
    sessionStorage.setItem(storageKey, interval.value);
    askedS = nowS;
    (chime ??= new Chime()).unblock();
  }

  function open() {
    if (ask.disabled || dialog.open) return;
    say(problem, "");
    drawQuestion();
    dialog.showModal();
  }

  /** @param {number} index */
  async function rate(index) {
    if (dialog.ariaBusy) return;
    dialog.ariaBusy = "true";
    try {
      await post({ label: index / (STEPS.length - 1), last_s: spanS() });
      ratedS = askedS = nowS;
      say(outcome, `Your last rating was ${index + 1}, ${STEPS[index][0].toLowerCase()}.`);
      dialog.close();
    } catch (error) {
      sayFailure(problem, /** @type {Error} */ (error));
    }
    dialog.ariaBusy = null;
  }

  /** @param {KeyboardEvent} event */
  function onKey(event) {
    event.stopPropagation(); // The keys of the labels must not work behind the prompt.
    if (!(event.repeat || event.ctrlKey || event.metaKey || event.altKey)) steps[Number(event.key) - 1]?.click();
  }

  /**
   * @param {number} timeS Now, on the signal's clock.
   * @param {string} obstacle Why a rating would not count now, or nothing.
   * @param {string | null} wearerNow
   */
  function follow(timeS, obstacle, wearerNow) {
    // The next wearer must not see the last one's rating, or be asked about that one's time.
    if (wearer !== undefined && wearer !== wearerNow) {
      askedS = ratedS = timeS;
      say(outcome, "");
      dialog.close();
    }
    wearer = wearerNow;
    if (timeS < nowS - 5) [askedS, ratedS, freeSinceS] = [NaN, NaN, -Infinity]; // The daemon is on another clock.
    nowS = timeS;
    if (Number.isNaN(askedS) || obstacle) askedS = nowS;
    if (obstacle) freeSinceS = nowS;
    const whyNot = obstacle || (spanS() < SHORTEST_RATING_S ? `A rating needs ${SHORTEST_RATING_S} s that have no label.` : "");
    [ask.disabled, ask.title] = [Boolean(whyNot), whyNot || "Rate the time since your last rating"];
    if (obstacle) dialog.close();
    if (dialog.open) {
      drawQuestion();
    } else if (Number(interval.value) && nowS - askedS >= 60 * interval.value) {
      open();
      (chime ??= new Chime()).play("done");
    }
  }

  function destroy() {
    dialog.close();
    chime?.close();
  }

  return { node: [el("div", { class: "rate" }, ask, interval), outcome, dialog], open, follow, destroy };
}
