// Load over the last minutes. What was withheld, or never came, is a hatched gap.
// A marker is a vertical line with its text. Labelled time is a bar at the height of its label.
import { axis, chart, line } from "../../lib/chart.js";
import { card } from "../../lib/components.js";
import { el, token } from "../../lib/dom.js";
import { STALE_S } from "../../lib/estimate.js";
import { labelledSpans } from "../../lib/levels.js";

const SPANS_MIN = [1, 3, 10];
const KEPT_S = 60 * SPANS_MIN.at(-1);
const SPAN_KEY = "cogmeter-span-min";
const GAP_S = 1.6; // Estimates may come as seldom as once a second.

const MOST_MARKERS = 2000;
const MARKER_CHARACTERS = 24;
const MARKER_ROWS = 3;
const MOST_REPEATS = 10; // A marker that is more frequent is a stimulus, and is named once.

const ago = (seconds) =>
  seconds === 0 ? "now" : `−${Math.floor(-seconds / 60)}:${String(-seconds % 60).padStart(2, "0")}`;

/** From points `[t, load, provisional]` to uPlot's columns, and the gaps as `[from, to]`. */
export function layOut(points, nowS) {
  const [times, settled, provisional, gaps] = [[], [], [], []];
  const addGap = (from, to) => (gaps.at(-1)?.[1] === from ? (gaps.at(-1)[1] = to) : gaps.push([from, to]));
  let last = null;
  for (const [t, load, isProvisional] of points) {
    const x = t - nowS;
    const isLate = last && x - last.x > GAP_S;
    if (last && (isLate || load === null || last.load === null)) addGap(last.x, x);
    if (isLate) {
      times.push((last.x + x) / 2);
      settled.push(null);
      provisional.push(null);
    }
    times.push(x);
    settled.push(isProvisional ? null : load);
    provisional.push(isProvisional || last?.isProvisional ? load : null);
    last = { x, load, isProvisional };
  }
  if (last && (last.load === null || -last.x > STALE_S)) addGap(last.x, 0);
  return { columns: [times, settled, provisional], gaps };
}

function drawBackdrop(plot, gaps) {
  const { ctx: pen, bbox: { left, top, width, height } } = plot;
  pen.save();
  pen.lineWidth = devicePixelRatio;
  pen.strokeStyle = token("muted");
  pen.setLineDash([]);
  pen.stroke(new Path2D(`M${left} ${plot.valToPos(0.5, "y", true)}h${width}`));
  pen.beginPath();
  for (const gap of gaps) {
    const [from, to] = gap.map((x) => Math.max(left, plot.valToPos(x, "x", true)));
    pen.rect(from, top, to - from, height);
  }
  pen.clip();
  pen.globalAlpha = 0.4;
  pen.beginPath();
  for (let x = left - height; gaps.length && x < left + width; x += 8 * devicePixelRatio) {
    pen.moveTo(x, top + height);
    pen.lineTo(x + height, top);
  }
  pen.stroke();
  pen.restore();
}

function drawLabels(plot, spans) {
  const { ctx: pen, bbox: { left } } = plot;
  const thickness = 6 * devicePixelRatio;
  pen.save();
  Object.assign(pen, { fillStyle: token("medium"), globalAlpha: 0.45 });
  for (const { fromS, toS, level } of spans) {
    const [from, to] = [fromS, toS].map((x) => Math.max(left, plot.valToPos(Math.min(x, 0), "x", true)));
    pen.fillRect(from, plot.valToPos(level, "y", true) - thickness / 2, to - from, thickness);
  }
  pen.restore();
}

/** `markers` are `[seconds from now, text]`, oldest first. Where they crowd, rare and new ones keep their text. */
function drawMarkers(plot, markers) {
  const { ctx: pen, bbox: { left, top, width, height } } = plot;
  const px = devicePixelRatio;
  const rows = Array.from({ length: MARKER_ROWS }, () => []);
  const [counts, named] = [new Map(), new Set()];
  for (const [, text] of markers) counts.set(text, (counts.get(text) ?? 0) + 1);
  pen.save();
  pen.setLineDash([]);
  Object.assign(pen, { font: `${13 * px}px ${token("font")}`, textAlign: "left", textBaseline: "top", lineJoin: "round" });
  const [ink, surface, muted] = ["ink", "surface", "muted"].map(token);
  const texts = [];
  for (const [seconds, whole] of [...markers].reverse().sort(([, a], [, b]) => counts.get(a) - counts.get(b))) {
    const x = plot.valToPos(seconds, "x", true);
    const text = whole.length > MARKER_CHARACTERS ? `${whole.slice(0, MARKER_CHARACTERS - 1)}…` : whole;
    const textWidth = pen.measureText(text).width + 8 * px;
    const from = Math.min(x, left + width - textWidth);
    const isRepeat = named.has(whole) && counts.get(whole) > MOST_REPEATS;
    const row = isRepeat ? -1 : rows.findIndex((taken) => taken.every(([start, end]) => from >= end || from + textWidth <= start));
    // A marker with no room for its text is a tick, so that a run of stimuli does not hide the load.
    pen.fillStyle = muted;
    pen.fillRect(x, top + height, px, row < 0 ? -8 * px : -height);
    if (row < 0) continue;
    rows[row].push([from, from + textWidth]);
    named.add(whole);
    texts.push([text, from + 4 * px, top + (8 + 16 * row) * px]); // Below the bar of a high label.
  }
  Object.assign(pen, { fillStyle: ink, strokeStyle: surface, lineWidth: 4 * px });
  for (const text of texts) {
    pen.strokeText(...text);
    pen.fillText(...text);
  }
  pen.restore();
}

export function historyCard() {
  let [points, gaps, markers, shownMarkers, spans] = [[], [], [], [], []];
  const chosen = Number(localStorage.getItem(SPAN_KEY) ?? SPANS_MIN[1]);
  const span = el("select", { "aria-label": "Time shown", onchange: () => localStorage.setItem(SPAN_KEY, span.value) },
    SPANS_MIN.map((minutes) => el("option", { value: minutes, selected: minutes === chosen }, `${minutes} min`)));
  const { node, plot, destroy } = chart("Load over the last minutes", {
    padding: [10, 18, 0, 0],
    scales: { x: { time: false, range: () => [-60 * span.value, 0] }, y: { range: [0, 1] } },
    axes: [
      axis({ size: 30, space: 90, incrs: [10, 15, 30, 60, 120, 300], values: (_, splits) => splits.map(ago) }),
      axis({ size: 42, splits: () => [0, 0.25, 0.5, 0.75, 1], values: () => ["0", "", "0.5", "", "1"] }),
    ],
    series: [{}, line("accent"), line("accent", { width: 2, dash: [3, 4] })],
    hooks: { drawAxes: [(self) => drawBackdrop(self, gaps), (self) => drawLabels(self, spans)], draw: [(self) => drawMarkers(self, shownMarkers)] },
  });
  const keys = ["Load", "Label", "Provisional", "Withheld"].map((text) =>
    el("span", { class: `key ${text.toLowerCase()}` }, text));

  function draw(nowS, labelRules = {}) {
    // A fast replay runs ahead of the clock.
    const endS = Math.max(nowS, points.at(-1)?.[0] ?? nowS);
    while (points.length && points[0][0] < endS - KEPT_S) points.shift();
    const laidOut = layOut(points, endS);
    gaps = laidOut.gaps;
    const placed = markers.map(([t, text]) => [Math.min(t - endS, 0), text]);
    spans = labelledSpans(placed, labelRules);
    // A rating's bar says all that its text would.
    shownMarkers = placed.filter(([x, text]) => x >= -60 * span.value && !/^label\/.+\/last\//.test(text)).sort(([a], [b]) => a - b);
    plot.setData(laidOut.columns);
    const scoredS = points.filter(([, load]) => load !== null).map(([t]) => endS - t);
    const newest = shownMarkers.slice(-5).map(([, text]) => text).join(", ");
    node.setAttribute("aria-label",
      `Load over the last ${Math.round(scoredS[0] ?? 0)} s. Gaps: ${gaps.length}.${newest && ` Newest markers: ${newest}.`}`);
  }

  function add(point) {
    while (points.length && points.at(-1)[0] >= point[0]) points.pop();
    points.push(point);
  }

  function addMarker(marker) {
    if (markers.push(marker) > MOST_MARKERS) markers.shift();
  }

  /** Puts the daemon's history before what has arrived since connecting. */
  function restore(past, pastMarkers) {
    const since = points;
    points = [];
    for (const point of [...past, ...since]) add(point);
    markers = [...new Map([...pastMarkers, ...markers].map((marker) => [String(marker), marker])).values()];
  }

  const head = el("div", { class: "row spread" }, el("h2", {}, "History"), el("div", { class: "row" }, keys, span));
  return { node: card(null, head, node), add, addMarker, restore, draw, destroy, clear: () => ([points, markers] = [[], []]) };
}
