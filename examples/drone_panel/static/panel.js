import { telemetry } from "./fleet.js";

const SILENCE_MS = 2000;
const TITLES = { full: "● Full detail", lean: "◕ Less detail", reduced: "◔ Essentials only", advice: "◌ Advice only", fallback: "○ Not adapting" };
const LOST = { mode: "fallback", reason: "The panel’s server is not answering." };

const [keep, shed] = ["keep", "shed"].map((id) => document.getElementById(id));
const main = document.querySelector("main");
let decision = { mode: "fallback", reason: "Connecting." };
let watchdog;

// Unchanged text is left alone, or a screen reader would repeat it.
function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function adapt(next = decision) {
  decision = next;
  const chosen = (keep.checked && "full") || (shed.checked && "reduced");
  const { mode, reason } = chosen ? { mode: chosen, reason: "By your choice." } : decision;
  document.body.dataset.mode = mode;
  write(document.getElementById("mode"), TITLES[mode]);
  write(document.getElementById("reason"), reason);
  write(document.getElementById("phase"), decision.vehicles ? `${decision.vehicles} of 6 in the air.` : "");
  write(document.getElementById("evidence"), decision.evidence ?? "");
}

function drawFleet() {
  telemetry(performance.now() / 1000, decision.vehicles ?? 0).forEach((drone, index) => {
    if (!main.children[index]) main.append(document.querySelector("template").content.cloneNode(true));
    main.children[index].classList.toggle("landed", !drone.isFlying);
    for (const node of main.children[index].querySelectorAll("[data-field]")) {
      write(node, drone[node.dataset.field]);
    }
  });
}

const source = new EventSource("decisions");
source.onmessage = (event) => {
  adapt(JSON.parse(event.data));
  clearTimeout(watchdog);
  watchdog = setTimeout(() => adapt(LOST), SILENCE_MS);
};
source.onerror = () => adapt(LOST);
for (const [box, other] of [[keep, shed], [shed, keep]]) {
  box.onchange = () => {
    other.checked = false;
    adapt();
  };
}
adapt();
drawFleet();
setInterval(drawFleet, 500);
