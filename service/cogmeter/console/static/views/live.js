// One headset's load, now and over the last minutes, and whatever else its models report.
import { card, notice, say } from "../lib/components.js";
import { el, loadStyle, setText } from "../lib/dom.js";
import { STALE_S, clashWarning, leadingModel, loadDisplay, describeDrift, describeLoad, trustDisplay } from "../lib/estimate.js";
import { bandsCard } from "./live/bands.js";
import { connectionsCard } from "./live/connections.js";
import { controlsCard } from "./live/controls.js";
import { featuresCard } from "./live/features.js";
import { historyCard } from "./live/history.js";
import { labelsCard } from "./live/labels.js";
import { recordingCards } from "./live/recording.js";
import { assrCard, erpCard } from "./live/responses.js";

await loadStyle(new URL("live.css", import.meta.url));

const TICK_MS = 500;
const BURST_MS = 100;
// The cards above a response still grow for a moment after the view has opened.
const SETTLING_MS = 1000;
const UNLABELLED = "The stream does not name its electrodes. Name them in the Fit check.";
const NO_MODEL = { value: null, word: "No model", tone: "", reason: "No workload model is running." };

function nowCard(headsetId) {
  const [display, trust] = [loadDisplay(), trustDisplay()];
  const needle = el("span", { class: "needle" });
  const [reason, drift] = [el("p", { class: "reason" }), el("p", { class: "drift muted small" })];
  const node = card(`Mental load · ${headsetId}`, display.node,
    el("div", { class: "scale", "aria-hidden": "true" }, needle),
    el("div", { class: "row spread muted small", "aria-hidden": "true" },
      ["0 low", "0.5", "high 1"].map((text) => el("span", {}, text))),
    reason, drift, trust.node);
  node.classList.add("now");
  function show(readout) {
    display.show(readout);
    needle.hidden = readout.value === null;
    needle.style.left = `${100 * readout.value}%`;
    setText(reason, readout.reason);
  }
  const showDrift = (text) => setText(drift, text && `${text}. The load allows for it.`);
  return { node, show, showDrift, showTrust: trust.show };
}

export function mount(root, context) {
  const { api, messages, path, headsetId, part } = context;
  const features = featuresCard(messages);
  const [now, history, bands] = [nowCard(headsetId), historyCard(), bandsCard(context, features.place)];
  const [controls, connections] = [controlsCard(context), connectionsCard(context)];
  const responses = { erp: erpCard(), assr: assrCard() };
  const [labels, recording, clash] = [labelsCard(context), recordingCards(context), notice("")];
  // Unseen until the first status has sized the cards, or a button would move from under the pointer.
  root.style.visibility = "hidden";
  root.append(el("div", { class: "stack live" },
    clash,
    el("div", { class: "lead" }, now.node, history.node),
    features.node,
    recording.node,
    labels.node,
    el("div", { class: "columns responses" }, responses.erp.node, responses.assr.node),
    el("div", { class: "columns" }, controls.node, bands.node, connections.node)));
  let [estimate, arrivedMs, nextDraw] = [null, 0, null];
  let caughtUpMs = null;

  const isFollowed = (model) => !messages.status?.models.some((each) =>
    each.name === model && model !== leadingModel(messages.status));
  const clockS = () => messages.status.t + messages.ageS("status");

  function draw() {
    const hasNoModel = messages.status && !leadingModel(messages.status);
    const readout = hasNoModel ? NO_MODEL : describeLoad(estimate, (performance.now() - arrivedMs) / 1000);
    now.show(messages.status?.unlabelled_channels ? { ...readout, reason: UNLABELLED } : readout);
    now.showDrift(describeDrift(messages.status, estimate, readout));
    // The status comes once a second, so its reason may be that of an earlier trust.
    const known = messages.status?.trust[estimate?.model ?? leadingModel(messages.status)];
    const trusted = estimate ?? { trust: known?.level, trust_reason: known?.reason };
    now.showTrust(hasNoModel ? null : trusted, known?.level === trusted.trust ? known?.reason : "");
    for (const each of [history, recording, labels, controls, connections]) each.node.classList.toggle("stale", !messages.connected);
    say(clash, clashWarning(messages.status), "warn");
    bands.tick();
    features.draw();
    if (!messages.status) return;
    history.draw(clockS(), messages.status.label_rules);
    for (const [kind, response] of Object.entries(responses)) {
      response.node.hidden = !messages.status.models.some((model) => model.kind === kind);
      response.tick(clockS());
      if (kind === part && (caughtUpMs === null || performance.now() - caughtUpMs < SETTLING_MS)) response.node.scrollIntoView();
    }
  }

  async function catchUp() {
    // A failure here is a lost connection, and the next "open" tries again.
    const past = await api.get(`${path}/history`).catch(() => null);
    if (!past || !root.isConnected) return;
    history.restore(past.workload.filter(([, , , model]) => isFollowed(model)), past.markers);
    recording.offerMarkers(past.markers.map(([, text]) => text));
    for (const result of past.results) responses[result.kind]?.add(result);
    caughtUpMs ??= performance.now();
    draw();
  }

  messages.on("open", () => {
    history.clear();
    catchUp();
  });
  function reveal() {
    if (!root.style.visibility) return;
    const last = messages.status?.latest.workload;
    const isCurrent = last && isFollowed(last.model) && messages.status.t - last.t <= STALE_S;
    if (isCurrent && !estimate) [estimate, arrivedMs] = [last, performance.now()];
    root.style.visibility = "";
    draw();
  }
  for (const kind of ["status", "close"]) messages.on(kind, reveal);
  messages.on("workload", (message) => {
    if (!isFollowed(message.model)) return;
    [estimate, arrivedMs] = [message, performance.now()];
    history.add([message.t, message.load, message.baseline < 1]);
    controls.showBaseline(message);
    // A burst of estimates, as from a fast replay, is drawn once.
    nextDraw ??= setTimeout(() => {
      nextDraw = null;
      draw();
    }, BURST_MS);
  });
  messages.on("marker", ({ t, text }) => history.addMarker([t, text]));
  for (const [kind, response] of Object.entries(responses)) messages.on(kind, response.add);
  const timer = setInterval(draw, TICK_MS);
  draw();
  return () => {
    clearInterval(timer);
    clearTimeout(nextDraw);
    for (const each of [history, recording, labels, bands, responses.erp]) each.destroy();
  };
}
