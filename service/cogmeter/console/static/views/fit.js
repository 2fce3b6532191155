// The fit check. Another view may mount it: `mount(node, context, { onChange })`, where
// `onChange({ ready, good, total })` follows each quality report.
import { badge, card, notice, say } from "../lib/components.js";
import { el, loadStyle, sentence } from "../lib/dom.js";
import { STALE_S } from "../lib/estimate.js";
import { openSocket } from "../lib/socket.js";
import { montageForm } from "./fit/montage.js";
import { gradeOf, scalpMap } from "./fit/scalp.js";
import { traceChart } from "./fit/traces.js";

await loadStyle(new URL("fit.css", import.meta.url));

const FAULT_WORDS = {
  missing: ["is losing samples", "are losing samples"],
  flat: ["is flat", "are flat"],
  railing: ["is at the amplifier’s limit", "are at the amplifier’s limit"],
  mains: ["picks up mains hum", "pick up mains hum"],
  muscle: ["shows muscle activity", "show muscle activity"],
  movement: ["shows movement", "show movement"],
  scale: ["has an unrealistic amplitude", "have unrealistic amplitudes"],
  contact: ["has no contact", "have no contact"],
  noise: ["shows only noise", "show only noise"],
};
const MOST_NAMED = 6;

function adviceFor(channels, remedies) {
  return Object.entries(remedies).flatMap(([fault, remedy]) => {
    const names = Object.keys(channels).filter((name) => channels[name].reasons.includes(fault));
    if (!names.length) return [];
    const who = names.length > MOST_NAMED ? `${names.length} electrodes` : names.join(", ");
    return [`${who} ${FAULT_WORDS[fault]?.[Number(names.length > 1)] ?? fault}: ${remedy}.`];
  });
}

export function mount(root, context, { onChange } = {}) {
  const { messages, path } = context;
  const [scalp, traces, montage] = [scalpMap(), traceChart(), montageForm(context)];
  const summary = notice("Waiting for signal.", "");
  const advice = el("ul", { class: "advice" });
  const panels = el("div", { class: "fit-panels" },
    card("Electrodes", scalp.node,
      el("p", { class: "row legend" }, badge("Good", "good"), badge("Unsteady", "warn"), badge("Bad", "bad")),
      advice),
    card("Signal", traces.node));
  const node = el("div", { class: "stack fit" }, summary, panels, montage.node);
  root.append(node);
  let remedies = {};

  function draw() {
    const report = messages.connected && messages.ageS("quality") <= STALE_S ? messages.latest.quality : null;
    const channels = report?.channels ?? {};
    const total = Object.keys(channels).length;
    const good = Object.values(channels).filter((each) => gradeOf(each) === "good").length;
    const isUnlabelled = Boolean(messages.status?.unlabelled_channels);
    if (isUnlabelled) say(summary, "This stream does not say where its electrodes are.", "warn");
    else if (!report) say(summary, "Waiting for signal.");
    else if (!total) say(summary, `No signal. ${sentence(report.reason)}`, "bad");
    else if (good === total) say(summary, `All ${total} electrodes are good.`, "good");
    else if (report.state === "ok") say(summary, `${good} of ${total} electrodes are good, which is enough to score.`, "warn");
    else say(summary, `${good} of ${total} electrodes are good. The signal cannot be scored.`, "bad");
    panels.hidden = isUnlabelled;
    panels.classList.toggle("stale", !total);
    scalp.grade(channels);
    advice.replaceChildren(...adviceFor(channels, remedies).map((text) => el("li", {}, text)));
    traces.flag(channels);
    onChange?.({ ready: report?.state === "ok", good, total });
  }

  const socket = openSocket(`${path}/signal?traces=1`, {
    onMessage(message) {
      if (message.kind === "traces") traces.add(message);
      if (message.kind !== "layout") return;
      remedies = message.advice;
      scalp.place(message);
      traces.reset(message.channels);
      draw();
    },
  });
  const timer = setInterval(draw, 1000);
  const ends = [messages.on("quality", draw), messages.on("status", montage.update)];
  return () => {
    clearInterval(timer);
    socket.close();
    traces.destroy();
    for (const end of ends) end();
    node.remove();
  };
}
