// Draws the charts that the daemon has laid out in percent, the same as in the report.
import { badge, card } from "../../lib/components.js";
import { el, svg } from "../../lib/dom.js";

const LEVELS = { worth_a_look: "A change worth a look", lasting: "A lasting change" };

const percent = (value) => `${value}%`;
const cross = (x, y) => svg("text", { class: "held", x, y, dy: ".33em", "text-anchor": "middle" }, "×");

function plot(label, { points, ranges, flags, changes, held, notes, note_labels: noteLabels, x_ticks: xTicks, y_ticks: yTicks }) {
  const r = points.length > 500 ? 1.3 : points.length > 120 ? 2 : 3.2;
  return el("div", { class: "plot" }, svg("svg", { role: "img", "aria-label": label },
    yTicks.map(({ at, text }) => [
      svg("line", { class: "grid", x2: "100%", y1: percent(at), y2: percent(at) }),
      svg("text", { x: -8, y: percent(at), dy: ".35em", "text-anchor": "end" }, text)]),
    xTicks.map(({ at, text }) => svg("text", { x: percent(at), y: "100%", dy: "1.8em", "text-anchor": "middle" }, text)),
    ranges.map(({ x, y, width, height }) =>
      svg("rect", { class: "range", x: percent(x), y: percent(y), width: percent(width), height: percent(height) })),
    flags.map(({ x, width, level }) => svg("rect", { class: `flag ${level}`, x: percent(x), y: -8, width: percent(width), height: 5 })),
    changes.map((x) => svg("line", { class: "change", x1: percent(x), x2: percent(x), y2: "100%" })),
    points.map(({ x, y, outside }) => svg("circle", { class: outside && "outside", cx: percent(x), cy: percent(y), r })),
    held.map(({ x, y }) => cross(percent(x), percent(y))),
    notes.map(({ x, day, text }) => svg("g", { class: "note" },
      svg("title", {}, `${day}: ${text}`),
      svg("line", { x1: percent(x), x2: percent(x), y1: -10, y2: "100%" }))),
    noteLabels.map(({ at, text }) => svg("text", { class: "note-number", x: percent(at), y: -13, "text-anchor": "middle" }, text))));
}

export function legend(charts) {
  const has = (test) => charts.some(test);
  const keys = [
    ["A day", svg("circle", { cx: 12, cy: 8, r: 3.5 })],
    has((x) => x.ranges.length) && ["This person’s usual range", svg("rect", { class: "range", width: 24, height: 16 })],
    has((x) => x.points.some((point) => point.outside)) && ["A day outside the range", svg("circle", { class: "outside", cx: 12, cy: 8, r: 3.5 })],
    ...Object.entries(LEVELS).map(([level, text]) => has((x) => x.flags.some((flag) => flag.level === level))
      && [text, svg("rect", { class: `flag ${level}`, y: 6, width: 24, height: 5 })]),
    has((x) => x.held.length) && ["A held sitting", cross(12, 8)],
    has((x) => x.notes.length) && ["A note, with its number", svg("g", { class: "note" }, svg("line", { x1: 12, x2: 12, y2: 16 }))],
    has((x) => x.changes.length) && ["Change of device", svg("line", { class: "change", x1: 12, x2: 12, y2: 16 })],
  ];
  return el("ul", { class: "key" }, keys.filter(Boolean).map(([text, shape]) =>
    el("li", {}, svg("svg", { width: 24, height: 16, "aria-hidden": "true" }, shape), text)));
}

export function indicatorCard({ title, state, level, words, recent, range, chart, reliability }, isStale) {
  return card(title,
    el("p", { class: "figure" }, el("strong", {}, recent ?? "–"),
      el("span", { class: "muted small" }, [recent && (isStale ? "in the last sittings" : "recently"), range && `usually ${range}`].filter(Boolean).join("; "))),
    el("p", {}, badge(words, state === "flagged" ? `warn ${level}` : "")),
    reliability && el("p", { class: "muted small" }, reliability),
    chart && plot(`${title} by day. ${words}.`, chart));
}

export function evokedSection({ kind, title, words, advice, extent, stale, indicators }) {
  return el("section", { class: "stack evoked", "data-kind": kind },
    card(title, el("p", {}, el("strong", {}, words)), advice && el("p", {}, advice), el("p", { class: "muted" }, extent)),
    indicators.length > 0 && el("div", { class: "indicators" }, indicators.map((each) => indicatorCard(each, stale))));
}
