// One calm page for somebody at home. It shows nothing about their brain, and nothing of the trend.
import { speak } from "../audio/voice.js";
import { button, notice, say } from "../lib/components.js";
import { el, loadStyle, setText } from "../lib/dom.js";
import { isSamePerson } from "../lib/person.js";
import { followSittings } from "./sitting/follow.js";
import { INSTRUCTIONS } from "./sitting/guide.js";
import { minutesOf } from "./sitting/routine.js";
import {
  NO_SIGNAL_ADVICE, doneScreen, failedScreen, heading, nameOf, qualityNow, runningScreen, scene, steps, uncountedWarning,
} from "./sitting/screens.js";

await loadStyle(new URL("home.css", import.meta.url));

const HISTORY_EVERY_MS = 10 * 60000;
// A swallow or a turn of the head is no reason to speak.
const POOR_FOR_MS = 3000;
const DAY_MS = 86400000;
const HEADSET_OFF = "The headset is off. Switch it on and put it on.";
const LOST = "This page cannot reach the computer. Check that the computer is on. If this message stays, ask for help.";
const ROUTINE_STEPS = ["Put on the headset and the earphones.", "Sit comfortably, and press Start.", "Follow the instructions, one at a time."];
const SOURCES = { simulated: "This is a demonstration. The signal is simulated.", replay: "This is a replay of a recording." };

/** Returns a function that gives what is wrong, as [text, tone], or nothing. */
function troubleWatch(messages) {
  let lastGoodMs = -Infinity;
  return () => {
    const state = qualityNow(messages)?.state;
    if (state === "ok") lastGoodMs = performance.now();
    if (messages.isLost) return [LOST, "warn"];
    if (!messages.status?.signal || state === "no_signal") return [HEADSET_OFF, "warn"];
    if (!state) return ["Waiting for the headset.", "info"];
    const isPoor = performance.now() - lastGoodMs >= POOR_FOR_MS;
    return isPoor ? ["The signal is poor. Adjust the headset, and sit still.", "warn"] : null;
  };
}

/** A held sitting is included: the wearer has done their part. */
function lastSittingText({ last_sitting: last, held }) {
  const times = [last, ...(held?.sittings ?? [])].filter(Boolean).map((each) => Date.parse(each.time));
  if (!times.length) return "There has been no sitting yet.";
  const midnightMs = (ms) => new Date(ms).setHours(0, 0, 0, 0);
  const days = Math.max(0, Math.round((midnightMs(Date.now()) - midnightMs(Math.max(...times))) / DAY_MS));
  return `The last sitting was ${["today", "yesterday"][days] ?? `${days} days ago`}.`;
}

/** The daemon's reasons name electrodes and streams, which mean nothing to the wearer. */
function plainAdvice({ state, reason, advice }) {
  if (!state) return [reason, "Please try again. If it happens again, ask for help."];
  if (state === "no_signal") return NO_SIGNAL_ADVICE;
  if (/^it was interrupted/.test(reason)) return ["The sitting was interrupted.", "Please try again. If it happens again, ask for help."];
  if (/eyes seemed|drowsy/.test(reason)) return [advice];
  return ["The signal was not good enough.", "Adjust the headset so that it fits firmly, and sit still."];
}

function ended(result, { again, reset }) {
  const { state, person, history_status: status } = result;
  if (state !== "ok") return failedScreen(person, plainAdvice(result), again);
  return doneScreen(result,
    status !== "left_out" && el("p", { class: "whose" }, "This sitting was for ", el("strong", {}, nameOf(person)), "."),
    status === "held" && el("p", {}, "Please tell the person who helps you that this sitting needs to be confirmed."),
    el("div", { class: "stack" }, el("div", { class: "row minor" }, button("Back to the start", reset))));
}

export function mount(root, context) {
  const { api, messages, path } = context;
  if (!messages) {
    root.append(el("div", { class: "sitting" }, scene("absent", heading("Waiting for the headset"), el("p", { class: "lead" }, HEADSET_OFF))));
    return null;
  }
  const [origin, last] = [notice(""), el("p", { class: "last" })];
  const trouble = troubleWatch(messages);
  let isHistorySimulated = false;
  root.append(origin);

  function showOrigin() {
    const source = messages.status?.source;
    const both = source === "simulated" && isHistorySimulated && "This is a demonstration. The signal and the past sittings are simulated.";
    say(origin, both || (SOURCES[source] ?? (isHistorySimulated ? "Some of the past sittings are simulated." : "")), "info");
  }

  async function readHistory() {
    const account = await api.get(`${path}/trend${context.person() ? `?${new URLSearchParams({ person: context.person() })}` : ""}`).catch(() => null);
    setText(last, account ? lastSittingText(account) : "");
    if (account) isHistorySimulated = Boolean(account.simulated);
    showOrigin();
  }

  function ready({ person: usual }, { again, startRoutine }) {
    const person = context.person() ?? undefined;
    const [name, signal, uncounted] = [nameOf(person ?? usual), notice(""), notice("")];
    // Not `disabled`, which would hide it from the keyboard and from a screen reader.
    const go = button("Start", () => go.ariaDisabled === "true" || startRoutine(person), "primary");
    const change = person && !isSamePerson(person, usual) && el("div", { class: "row minor" }, button(["Change to ", nameOf(usual)], () => again(usual)));
    setText(last, "");
    readHistory();
    const [how, length] = [el("div"), el("p")];
    let parts = null;
    function update(status) {
      const found = trouble();
      if (parts !== (parts = String(status.routine_parts))) {
        how.replaceChildren(steps(parts === "rest" ? undefined : ROUTINE_STEPS));
        setText(length, `It takes about ${parts === "rest" ? "three" : minutesOf(status.routine_parts)} minutes.`);
      }
      setText(name, person ?? status.person);
      say(signal, ...(found ?? ["The headset is ready.", "good"]));
      say(uncounted, uncountedWarning(status), "info");
      go.ariaDisabled = String([LOST, HEADSET_OFF].includes(found?.[0]));
    }
    const node = scene("", heading("Sitting for ", name), how, length,
      el("div", { class: "stack" }, signal, uncounted, go, change), last);
    return { node, update };
  }

  const screens = {
    ready,
    running(status, actions) {
      if (!actions.chime.isBlocked) speak(`${INSTRUCTIONS.rest.title}. ${INSTRUCTIONS.rest.words}`);
      return runningScreen(status, actions, trouble);
    },
    trouble,
    guides: true,
    ended,
    unkept: () => "Sittings cannot be saved at the moment. Please ask for help.",
  };
  const unmount = followSittings(root, context, screens);
  // The page may stay open for weeks. A tablet that wakes up connects again.
  const timer = setInterval(readHistory, HISTORY_EVERY_MS);
  messages.on("open", () => messages.status && readHistory());
  messages.on("status", showOrigin);
  return () => {
    clearInterval(timer);
    unmount();
  };
}
