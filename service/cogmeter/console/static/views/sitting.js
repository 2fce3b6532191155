// A resting sitting, for somebody who also looks after the headset and the history.
import { button, notice, say } from "../lib/components.js";
import { el, sentence } from "../lib/dom.js";
import { isSamePerson, personChoice } from "../lib/person.js";
import { oneAtATime } from "../lib/presses.js";
import { followSittings } from "./sitting/follow.js";
import { routineChoice } from "./sitting/routine.js";
import {
  NO_SIGNAL_ADVICE, doneScreen, failedScreen, heading, nameOf, qualityNow, runningScreen, scene, steps, uncountedWarning, whose,
} from "./sitting/screens.js";

const asSentence = (text) => sentence(text).replace(/[^.]$/, "$&.");
const fitButton = ({ navigate }) => button("Check the fit", () => navigate("fit"));

/** What is wrong with the signal, as [text, tone]; nothing if it is good. */
function trouble(messages) {
  const report = qualityNow(messages);
  if (!report) return ["Waiting for the headset.", "info"];
  if (report.state === "no_signal") return ["No signal. Switch the headset on.", "bad"];
  return report.state === "ok" ? null : [asSentence(report.reason), "warn"];
}

function ready(status, { context, chime, start }) {
  const person = context.person() ?? status.person;
  const listed = isSamePerson(person, status.person) ? [person] : [person, status.person];
  const who = personChoice("Who is sitting", listed, context.setPerson);
  // A history that cannot be read is reported with the status.
  context.api.get(`${context.path}/sitters`).then(({ sitters }) =>
    who.add(sitters.map((each) => each.name).filter((name) => !listed.some((each) => isSamePerson(name, each)))), () => {});
  const [signal, uncounted] = [notice("Waiting for the headset."), notice("")];
  const go = el("button", { class: "button primary" }, "Start");
  const submit = oneAtATime(() => start(who.value()));
  const node = scene("",
    heading("Rest for three minutes"),
    steps(),
    el("form", { class: "stack", onsubmit: submit },
      signal,
      uncounted,
      el("div", { class: "who" }, who.fields),
      go,
      el("div", { class: "row minor" }, button("Hear the chime", () => chime.play("done")), fitButton(context))));
  function update(status) {
    say(signal, ...(trouble(context.messages) ?? ["The signal is good.", "good"]));
    say(uncounted, uncountedWarning(status), "info");
    go.disabled = !status.signal;
  }
  return { node, update };
}

/** `result` is a `rest` message, or only the `person` and the `reason` why none came. It shows no probabilities. */
function ended(result, { context, again }) {
  const { state, reason, advice, person, features, history_status: status } = result;
  if (person) context.setPerson(person);
  if (state !== "ok") {
    // A reason gives its cause, the part to act on, in brackets.
    const parts = state === "no_signal" ? NO_SIGNAL_ADVICE : reason.match(/^(.*are needed) \((.*)\)$/)?.slice(1) ?? [reason];
    return failedScreen(person, parts.map(asSentence), again,
      advice && el("p", { class: "muted" }, advice), el("div", { class: "row minor" }, fitButton(context)));
  }
  const figures = [
    ["Clean signal", `${features.clean_s} s`],
    ["Theta to alpha ratio", features.theta_alpha_ratio.toFixed(2)],
    ["Peak alpha", features.peak_alpha_hz ? `${features.peak_alpha_hz.toFixed(1)} Hz` : "Not found"],
  ];
  return doneScreen(result,
    whose(person),
    status === "held" && notice(["This sitting is held, because it is very different from the other sittings of ",
      nameOf(person), ". It does not count until you confirm it, or move it to the right person."], "warn"),
    el("dl", { class: "result" }, figures.map(([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value)))),
    status === "counted" && result.stored !== false && el("p", { class: "muted" }, "It counts in the trend. If somebody else wore the headset, move it in the Trend view."),
    el("div", { class: "stack" },
      button(status === "held" ? "Confirm or move it" : "See the trend", () => context.navigate("trend"), "primary"),
      el("div", { class: "row minor" }, button("Another sitting", () => again()))));
}

export function mount(root, context) {
  const screens = {
    ready,
    running(status, actions) {
      context.setPerson(status.person);
      return runningScreen(status, actions, () => trouble(context.messages));
    },
    ended,
    trouble: () => trouble(context.messages),
    unkept: (failure) => `Sittings may not be saved. ${failure}`,
  };
  function toHome(event) {
    event.preventDefault();
    // Without the name of "Somebody else…", the routine would go to the last person chosen.
    if (root.querySelector("form")?.reportValidity() !== false) context.navigate("home");
  }
  return followSittings(root, context, screens, routineChoice(context),
    el("p", { class: "caveat muted" }, "This is a research indicator and not a diagnosis."),
    el("p", { class: "caveat" }, el("a", { href: `#/home/${context.headsetId}`, onclick: toHome }, "Open the home view"), ", a simpler page for the wearer."));
}
