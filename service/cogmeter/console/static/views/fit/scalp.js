// The head from above, nose up. An electrode's grade shows in its shape, its sign and its colour.
import { el, setText, svg, token } from "../../lib/dom.js";

const HEAD_RADIUS = 100;
const SMALLEST_NAME_PX = 11;
const SIGNS = { good: "✓", warn: "!", bad: "✕", unknown: "" };
const WORDS = { good: "good", warn: "unsteady", bad: "bad", unknown: "no signal" };

export function gradeOf(channel) {
  if (!channel) return "unknown";
  return channel.quality === 1 ? "good" : channel.quality >= 0.5 ? "warn" : "bad";
}

/** As large as the closest two electrodes allow, with room for their names. */
function radiusFor(points) {
  const gaps = points.flatMap(([x, y], index) =>
    points.slice(0, index).map(([otherX, otherY]) => Math.hypot(x - otherX, y - otherY)));
  return Math.max(3.5, Math.min(10, Math.min(...gaps) / 3.3));
}

/** The electrodes whose names fit side by side. Those that are not good come first. */
function withRoomForName(electrodes, size) {
  const named = [];
  const overlaps = (a, b) => Math.abs(a.y - b.y) < 0.9 * size && Math.abs(a.x - b.x) < ((a.width + b.width) / 2 + 0.1) * size;
  for (const each of electrodes.toSorted((a, b) => (a.grade === "good") - (b.grade === "good"))) {
    if (!named.some((other) => overlaps(each, other))) named.push(each);
  }
  return named;
}

export function scalpMap() {
  const [layer, names] = [svg("g"), svg("g", { "aria-hidden": "true" })];
  const map = svg("svg", { class: "scalp", viewBox: "-132 -120 264 238", role: "group", "aria-label": "Scalp map" },
    svg("path", { class: "head", d: "M-13-99 0-114 13-99M-99-16c-14-6-14 38 0 32M99-16c14-6 14 38 0 32" }),
    svg("circle", { class: "head", r: HEAD_RADIUS }),
    svg("path", { class: "guide", d: "M-100 0H100M0-100V100M0-80a80 80 0 1 0 .01 0" }),
    svg("text", { class: "side", x: -112, y: -88 }, "Left"),
    svg("text", { class: "side", x: 112, y: -88 }, "Right"),
    layer, names);
  const crowded = el("p", { class: "muted small", hidden: true }, "Not every name fits. Electrodes that are not good are named first.");
  const pen = el("canvas").getContext("2d");
  let [electrodes, radius, drawn] = [[], 0, null];

  function place({ channels, places }) {
    const points = places.map(([x, y]) => [x * HEAD_RADIUS, -y * HEAD_RADIUS]);
    radius = radiusFor(points);
    pen.font = `600 100px ${token("font")}`;
    electrodes = channels.map((name, index) => {
      const [x, y] = points[index];
      const shape = svg("rect", { x: -radius, y: -radius, width: 2 * radius, height: 2 * radius });
      const sign = svg("text", { class: "sign", "font-size": 1.25 * radius });
      const group = svg("g", { transform: `translate(${x},${y})`, role: "img" }, shape, sign);
      return { name, x, y, group, shape, sign, width: pen.measureText(name).width / 100 };
    });
    layer.replaceChildren(...electrodes.map((each) => each.group));
  }

  function drawNames() {
    const pixelsPerUnit = map.getScreenCTM()?.a;
    if (!pixelsPerUnit) return;
    const size = Math.max(0.9 * radius, SMALLEST_NAME_PX / pixelsPerUnit);
    const named = withRoomForName(electrodes, size);
    if (drawn === (drawn = JSON.stringify([size, radius, named.map(({ name }) => name).sort()]))) return;
    names.replaceChildren(...named.map(({ name, x, y }) =>
      svg("text", { class: "name", x, y: y + radius + 0.6 * size, "font-size": size }, name)));
    crowded.hidden = named.length === electrodes.length;
  }

  function grade(channels) {
    for (const each of electrodes) {
      const { name, group, shape, sign } = each;
      const found = (each.grade = gradeOf(channels[name]));
      group.setAttribute("class", `electrode ${found}`);
      group.setAttribute("aria-label", `${name}: ${WORDS[found]}`);
      shape.setAttribute("rx", { bad: 1, warn: radius / 2 }[found] ?? radius);
      setText(sign, SIGNS[found]);
    }
    drawNames();
  }

  /** Colours each electrode by its `share`, 0 to 1, and describes it by its `text`. */
  function shade(values) {
    for (const each of electrodes) {
      const value = values[each.name];
      each.group.setAttribute("class", `electrode ${value ? "shaded" : "unknown"}`);
      each.group.setAttribute("aria-label", `${each.name}: ${value ? value.text : "no value"}`);
      each.group.style.setProperty("--share", `${Math.round(100 * (value?.share ?? 0))}%`);
      each.shape.setAttribute("rx", radius);
    }
    drawNames();
  }

  new ResizeObserver(() => requestAnimationFrame(drawNames)).observe(map);
  return { node: [map, crowded], place, grade, shade };
}
