// The evidence from labelled blocks, in plain words. It is one model's entry in `labels` of a status.
import { el, sentence, setText } from "./dom.js";

export const LEVEL_WORDS = { low: "▼ Low", high: "▲ High" };

export const countBlocks = (n) => `${n} block${n === 1 ? "" : "s"}`;

export const describeRecord = ({ blocks, right }) =>
  blocks ? `Right on ${right} of ${countBlocks(blocks)}` : "No labelled blocks yet";

export function describeUnsaved({ save_failure: failure, unsaved_blocks: count }) {
  if (!failure) return "";
  return `Not stored, and lost at a restart: ${count ? countBlocks(count) : "the latest blocks of an earlier model"}. ${sentence(failure)}`;
}

function markOf({ label, load, right }) {
  const words = `A ${label} block had a load of ${load.toFixed(2)}: ${right ? "right" : "wrong"}`;
  return el("li", { class: right ? "good" : "bad", title: words, "aria-label": words },
    el("b", {}, right ? "✓" : "✕"), label);
}

/** The count of blocks, and a mark for each of the latest. */
export function recordDisplay() {
  const [record, marks] = [el("strong", { class: "record" }), el("ol", { class: "marks", "aria-label": "The latest blocks, oldest first" })];
  let drawn;
  function show(evidence) {
    setText(record, describeRecord(evidence));
    marks.hidden = !evidence.recent.length;
    if (drawn === JSON.stringify(evidence.recent)) return;
    drawn = JSON.stringify(evidence.recent);
    marks.replaceChildren(...evidence.recent.map(markOf));
  }
  return { record, marks, show };
}
