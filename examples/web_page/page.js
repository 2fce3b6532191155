// Shows the load, hides detail while it is high, and sends labels, all over one WebSocket.

/**
 * The fields of a `workload` message that this page reads.
 * @typedef {object} Estimate
 * @property {string} state
 * @property {string | null} reason
 * @property {number | null} load
 * @property {string | null} level
 * @property {number} baseline
 * @property {number | null} drift
 * @property {string} trust
 * @property {string | null} trust_reason
 */

const SILENCE_MS = 3000;
const { port = "8750", id = "default" } = Object.fromEntries(new URLSearchParams(location.search));
const socket = new WebSocket(`ws://127.0.0.1:${Number(port)}/api/headsets/${id}/ws`);
let silenceTimer = 0;

/** @param {string} name */
const element = (name) => /** @type {HTMLElement} */ (document.getElementById(name));

/** @param {Record<string, string>} texts By the id of their element. */
function show(texts) {
  for (const [name, text] of Object.entries(texts)) element(name).textContent = text;
}

/**
 * @param {Estimate} estimate
 * @returns {string | null} Why not to act on it, or null if it can be acted on.
 */
function doubt({ state, reason, baseline, trust, trust_reason: trustReason }) {
  if (state !== "ok") return reason ?? state;
  if (baseline < 1) return "The baseline is not complete.";
  return trust === "works" ? null : (trustReason ?? `Trust is ${trust}.`);
}

/** @param {Estimate} estimate */
function follow(estimate) {
  const why = doubt(estimate);
  const isReduced = why === null && estimate.level === "high";
  element("detail").hidden = isReduced;
  show({
    load: estimate.load?.toFixed(2) ?? `withheld (${estimate.reason})`,
    drift: estimate.drift?.toFixed(2) ?? "unknown",
    trust: estimate.trust,
    mode: why !== null ? "Not adapting" : isReduced ? "Essentials only" : "Full detail",
    why: why ?? "",
  });
  // A connection can stay open after the estimates have stopped.
  clearTimeout(silenceTimer);
  silenceTimer = setTimeout(() => fallBack("unknown", "The estimates have stopped."), SILENCE_MS);
}

/**
 * Shows everything, and nothing that an earlier estimate said.
 * @param {string} load What to show in its place.
 * @param {string} why
 */
function fallBack(load, why) {
  clearTimeout(silenceTimer);
  element("detail").hidden = false;
  show({ load, drift: "unknown", trust: "unknown", mode: "Not adapting", why });
}

/** @param {MessageEvent<string>} event */
socket.onmessage = ({ data }) => {
  const message = JSON.parse(data);
  if (message.kind === "workload") follow(message);
  if (message.kind === "label" || message.kind === "error") show({ label: message.label ?? message.error });
};
socket.onclose = () => fallBack(
  `not connected. Run cogmeter with --allow-origin ${location.origin} and the id ${id}, then reload`,
  "There is no connection.",
);
for (const button of document.querySelectorAll("button")) {
  button.onclick = () => {
    // The daemon's answer replaces this, so a label that was lost is never shown as taken.
    show({ label: "not confirmed" });
    if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify({ label: button.textContent }));
  };
}
