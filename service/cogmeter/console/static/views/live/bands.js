// Power by band. A bar is the band's share of the total.
import { card, progress } from "../../lib/components.js";
import { el, sentence, setText } from "../../lib/dom.js";
import { STALE_S } from "../../lib/estimate.js";
import { openSocket } from "../../lib/socket.js";

export function bandsCard({ path }, onLayout) {
  const table = el("div", { class: "bands" });
  const note = el("p", { class: "muted small" });
  const rows = new Map();
  let scoredMs = -Infinity;

  function addRow(band, [lowHz, highHz]) {
    const row = { bar: progress(`Share of ${band}`), figure: el("span", { class: "figure" }) };
    table.append(el("span", {}, sentence(band)), el("span", { class: "muted small" }, `${lowHz}–${highHz} Hz`), row.bar, row.figure);
    rows.set(band, row);
    return row;
  }

  function show({ kind, bands_hz, power_uv2, channels, places }) {
    if (kind === "layout") onLayout({ channels, places });
    if (kind !== "bands") return;
    const total = Object.values(power_uv2).reduce((sum, power) => sum + power, 0);
    scoredMs = total ? performance.now() : -Infinity;
    for (const [band, power] of Object.entries(power_uv2)) {
      const { bar, figure } = rows.get(band) ?? addRow(band, bands_hz[band]);
      bar.value = total ? power / total : 0;
      setText(figure, power?.toFixed(1) ?? "–");
    }
  }

  function tick() {
    const isFresh = performance.now() - scoredMs < 1000 * STALE_S;
    table.classList.toggle("stale", !isFresh);
    setText(note, isFresh ? "In µV², over the last 2 s and the good electrodes." : "Waiting for usable signal.");
  }

  const socket = openSocket(`${path}/signal`, { onMessage: show });
  return { node: card("Band power", table, note), tick, destroy: socket.close };
}
