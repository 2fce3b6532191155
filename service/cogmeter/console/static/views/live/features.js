// The feature stream: its indices, and the power of one band on the scalp.
import { card, field } from "../../lib/components.js";
import { el, loadStyle, sentence, setText } from "../../lib/dom.js";
import { STALE_S } from "../../lib/estimate.js";
import { scalpMap } from "../fit/scalp.js";

await loadStyle(new URL("../fit.css", import.meta.url));

/**
 * @typedef {object} Features
 * @property {string} state
 * @property {string | null} reason
 * @property {number} window_s
 * @property {string[]} channels
 * @property {Record<string, number[]>} bands_hz
 * @property {Record<string, (number | null)[]> | null} power_uv2
 * @property {Record<string, number | null> | null} indices
 */

/** Each index's title, and what it needs to have a value. */
const INDICES = {
  frontal_theta_parietal_alpha: ["Frontal theta / parietal alpha", "Needs a good frontal and parietal electrode"],
  engagement: ["Engagement: beta / (alpha + theta)", "Needs the beta band"],
  fatigue: ["Fatigue ratio: (theta + alpha) / beta", "Needs the beta band"],
  blinks_per_minute: ["Blinks a minute", "Needs 10 s from 3 good electrodes, one on the forehead"],
};

/** @param {number} value */
const figure = (value) => (value >= 100 ? value.toFixed(0) : value.toPrecision(3));

/** @param {import("../../lib/messages.js").MessageStream} messages */
export function featuresCard(messages) {
  const scalp = scalpMap();
  const band = el("select", { onchange: draw });
  const [note, lowest, highest] = [el("p", { class: "muted small" }), el("span"), el("span")];
  const scale = el("div", { class: "row power-scale muted small" }, lowest, el("span", { class: "ramp" }), highest);
  const rows = Object.entries(INDICES).map(([name, [title, needs]]) => ({ name, title, needs, value: el("dd") }));
  const node = card("Features",
    el("div", { class: "columns" },
      el("div", { class: "stack" },
        el("dl", { class: "facts" }, rows.map(({ title, value }) => [el("dt", {}, title), value])),
        field("Band on the scalp map", band, ""), note),
      el("div", {}, scalp.node[0], scale)));
  node.classList.add("features");
  node.hidden = true;
  let offered = "";

  /** @param {Features["bands_hz"]} bandsHz */
  function offerBands(bandsHz) {
    if (offered === JSON.stringify(bandsHz)) return;
    offered = JSON.stringify(bandsHz);
    const chosen = band.value in bandsHz ? band.value : "alpha";
    band.replaceChildren(...Object.entries(bandsHz).map(([name, [lowHz, highHz]]) =>
      el("option", { value: name, selected: name === chosen }, `${sentence(name)}, ${lowHz}–${highHz} Hz`)));
  }

  /**
   * On a logarithmic scale from the weakest electrode to the strongest. Returns whether any has power.
   * @param {string[]} channels
   * @param {(number | null)[]} powers
   */
  function drawMap(channels, powers) {
    const known = powers.flatMap((power) => (power ? [power] : []));
    const [least, most] = [Math.min(...known), Math.max(...known)];
    scalp.shade(Object.fromEntries(powers.map((power, index) => [channels[index], power && {
      share: most > least ? Math.log(power / least) / Math.log(most / least) : 1,
      text: `${figure(power)} µV²`,
    }])));
    scale.style.visibility = known.length ? "" : "hidden";
    setText(lowest, `${figure(least)} µV²`);
    setText(highest, `${figure(most)} µV²`);
    return known.length > 0;
  }

  function draw() {
    const newest = /** @type {{ features?: Features }} */ (messages.latest).features
      ?? /** @type {Features | undefined} */ (messages.status?.latest.features);
    node.hidden = !newest;
    if (!newest) return;
    offerBands(newest.bands_hz);
    const isFresh = messages.connected && messages.ageS("features") <= STALE_S;
    const shown = isFresh && newest.state === "ok" ? newest : null;
    for (const { name, needs, value } of rows) {
      const index = shown?.indices?.[name] ?? null;
      setText(value, index === null ? (shown ? needs : "–") : figure(index));
      value.className = index === null ? "muted small" : "index";
    }
    const hasPower = drawMap(newest.channels, shown?.power_uv2?.[band.value] ?? []);
    if (!shown) setText(note, isFresh ? sentence(newest.reason) : "Waiting for signal.");
    else if (!hasPower) setText(note, "This source does not deliver that band.");
    else setText(note, `Measurements over the last ${newest.window_s} s (blinks: the last minute). They are not validated states. A dashed electrode is left out.`);
  }

  return { node, draw, place: scalp.place };
}
