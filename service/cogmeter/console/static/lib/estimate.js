// How an estimate is put into words, the same in every view.
import { el, sentence, setText } from "./dom.js";
import { GRADE_WORDS } from "./levels.js";

export const STALE_S = 3;
export const SOURCE_LABELS = { simulated: "Simulated, not a person", replay: "Replay of a recording" };
export const VERDICT_TONES = { works: "good", weak: "warn", "does not work": "bad" };

/** For each `trust`: its tone, and what to do. */
const TRUST = {
  untested: { tone: "warn", advice: "Take the number as a hint only. Label your task or calibrate, to test it." },
  works: { tone: "good", advice: "The number followed this wearer’s load in a test." },
  weak: { tone: "warn", advice: "Do not act on the number alone." },
  fails: { tone: "bad", advice: "Ignore the number. Check the fit, and let it learn or calibrate." },
};

export const trustTone = (trust) => TRUST[trust].tone;

export const clashWarning = (status) => status?.id_clash
  ? `Another cogmeter also publishes as “${status.id}”, so subscribers get both wearers’ estimates. Restart one with another --id.`
  : "";

/** `{ value, word, tone, reason }`. An old or withheld estimate has no number. */
export function describeLoad(estimate, ageS) {
  const without = (word, tone, reason) => ({ value: null, word, tone, reason });
  if (!estimate) return without("Waiting", "", "There is no estimate yet.");
  if (ageS > STALE_S) return without("Out of date", "", `No estimate for ${Math.round(ageS)} s.`);
  if (estimate.state === "no_signal") return without("No signal", "bad", sentence(estimate.reason));
  if (estimate.state !== "ok") return without("Poor signal", "warn", sentence(estimate.reason));
  const isHigh = estimate.level === "high";
  const isHeld = isHigh ? estimate.load < 0.495 : estimate.load >= 0.505;
  const held = isHeld && !estimate.grade ? "The level changes only when the load is clearly past 0.5." : "";
  return {
    value: estimate.load,
    word: GRADE_WORDS[estimate.grade ?? estimate.level],
    tone: estimate.trust === "fails" ? "" : estimate.grade ?? estimate.level,
    reason: estimate.baseline < 1 ? "Provisional until the baseline is complete." : held,
  };
}

/** The large figure with its word. `show` takes what `describeLoad` gives. */
export function loadDisplay() {
  const [value, word] = [el("span", { class: "value" }), el("span", { class: "word", role: "status" })];
  const node = el("div", { class: "readout" }, value, word);
  function show(readout) {
    node.className = `readout ${readout.tone}`;
    setText(value, readout.value?.toFixed(2) ?? "–.––");
    setText(word, readout.word);
  }
  return { node, show };
}

/** How far to trust the figure. `show` takes an estimate, and may be told more of why. */
export function trustDisplay() {
  const [label, advice, why] = [el("strong"), el("span"), el("small", { class: "muted" })];
  const node = el("div", { hidden: true }, label, " ", advice, why);
  function show(estimate, reason = "") {
    const trust = estimate?.trust;
    const words = TRUST[trust];
    node.hidden = !words;
    if (!words) return;
    node.className = `notice trust ${words.tone}`;
    setText(label, `Trust: ${trust}.`);
    // `weak` has several causes, each with its own remedy.
    const cause = trust === "weak" ? estimate.trust_reason : "";
    setText(advice, `${words.advice} ${cause}`.trim());
    setText(why, reason === cause ? "" : reason);
  }
  return { node, show };
}

export const isTracked = (status, estimate) => Boolean(status?.tracked_models.includes(estimate?.model));

/** How far the zero point has moved. It is empty where that is not measured, or there is no figure. */
export function describeDrift(status, estimate, readout) {
  if (!isTracked(status, estimate) || readout.value === null) return "";
  const size = Math.abs(estimate.drift).toFixed(2);
  return `Drift ${Number(size) ? estimate.drift > 0 ? "+" : "−" : ""}${size}`;
}

/** Of several workload models, the console follows the first. */
export const leadingModel = (status) => status?.models.find((model) => model.kind === "workload")?.name;
