// The evidence from labelled blocks, in plain words. It is one model's entry in `labels` of a status.
import { el, sentence, setText } from "./dom.js";
import { gradeOf, shortLabel } from "./levels.js";

export const countBlocks = (n) => `${n} block${n === 1 ? "" : "s"}`;

export const describeRecord = ({ blocks, right }) =>
  blocks ? `Right on ${right} of ${countBlocks(blocks)}` : "No labelled blocks yet";

export function describeUnsaved({ save_failure: failure, unsaved_blocks: count }) {
  if (!failure) return "";
  return `Not stored, and lost at a restart: ${count ? countBlocks(count) : "the latest blocks of an earlier model"}. ${sentence(failure)}`;
}

/** The borders of the grades, or what is still needed for them. */
export function describeGrades({ grade_borders: borders, trust, recent }) {
  if (borders) return `It tells three grades apart: low under ${borders[0].toFixed(2)}, high over ${borders[1].toFixed(2)}, and medium between.`;
  const [low, medium, high] = ["low", "medium", "high"].map((grade) => recent.filter(({ label }) => gradeOf(label) === grade).length);
  const counts = recent.length ? ` The latest are ${low} low, ${medium} medium and ${high} high.` : "";
  return `For three grades, ${trust === "works" ? "" : "trust must be “works”, and "}it must tell low, medium and high blocks apart. That takes about four of each, in mixed order.${counts}`;
}

function markOf({ label, load, right }) {
  const words = `A block labelled ${shortLabel(label)} had a load of ${load.toFixed(2)}: ${right ? "right" : "wrong"}`;
  return el("li", { class: right ? "good" : "bad", title: words, "aria-label": words },
    el("b", {}, right ? "✓" : "✕"), shortLabel(label));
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
