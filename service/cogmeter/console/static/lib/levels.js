// Labels and grades as numbers and in words. `scoring/levels.py` has the daemon's side.

/** @type {Record<string, number>} */
const NAMED_LEVELS = { low: 0, medium: 0.5, high: 1 };
/** @type {Record<string, string>} */
export const GRADE_WORDS = { low: "▼ Low", medium: "◆ Medium", high: "▲ High" };

/**
 * The level of a label such as "high" or "0.6", or null if it has none.
 * @param {string} label
 */
export function levelOf(label) {
  const level = Object.hasOwn(NAMED_LEVELS, label) ? NAMED_LEVELS[label] : Number(label.replace(",", ".") || NaN);
  return level >= 0 && level <= 1 ? level : null;
}

/**
 * The grade that a label counts as.
 * @param {string} label
 */
export function gradeOf(label) {
  const level = levelOf(label) ?? 0;
  return level > 0.7 ? "high" : level >= 0.3 ? "medium" : "low";
}

/**
 * A label's name, or its number to two places.
 * @param {string} label
 */
export const shortLabel = (label) => (label in NAMED_LEVELS ? label : String(Number(Number(label).toFixed(2))));

/**
 * The labelled time, as the daemon cuts it. A block that is still open ends at `Infinity`.
 * @param {[number, string][]} markers Each one's time and text.
 * @param {Record<string, string>} rules The user's own markers that are labels.
 */
export function labelledSpans(markers, rules) {
  /** @type {{ fromS: number, toS: number, level: number }[]} */
  const spans = [];
  for (const [t, whole] of [...markers].sort(([a], [b]) => a - b)) {
    const text = whole.trim();
    const own = Object.hasOwn(rules, text) ? rules[text] : null;
    if (!own && !text.startsWith("label/")) continue;
    const [label, seconds] = (own ?? text.slice("label/".length)).trim().toLowerCase().split("/last/");
    const [level, last] = [levelOf(label), spans.at(-1)];
    const isOpen = last?.toS === Infinity;
    if (label === "undo") {
      spans.pop();
    } else if (seconds !== undefined) {
      const fromS = Math.max(t - Number(seconds), last?.toS ?? -Infinity);
      if (level !== null && fromS < t) spans.push({ fromS, toS: t, level });
    } else if (level !== null || label === "none") {
      if (last && isOpen) last.toS = t;
      if (level !== null) spans.push({ fromS: t, toS: Infinity, level });
    }
  }
  return spans;
}
