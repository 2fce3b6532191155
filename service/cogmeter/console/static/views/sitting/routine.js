// The screens of the guided routine, and the carer's choice of its parts.
import { speak } from "../../audio/voice.js";
import { button, card, notice, progress, say } from "../../lib/components.js";
import { el, setText } from "../../lib/dom.js";
import { sayFailure } from "../../lib/failures.js";
import { afterSecondTap } from "../../lib/presses.js";
import { INSTRUCTIONS, VOLUME_DB } from "./guide.js";
import { NO_SIGNAL_ADVICE, heading, qualityNow, scene, uncountedWarning, whose } from "./screens.js";

/**
 * @typedef {import("./guide.js").Routine} Routine
 * @typedef {import("./guide.js").Part} Part
 * @typedef {{ routine: Routine, sitting_progress: number | null, sitting_left_out: string | null }} Status
 */

/** @type {Record<Part, { name: string, about: string, minutes: number }>} */
const PARTS = {
  rest: { name: "Rest", about: "with closed eyes", minutes: 3 },
  oddball: { name: "Beeps", about: "the auditory oddball, for the P300", minutes: 3 },
  assr: { name: "Buzzing", about: "clicks, for the 40 Hz response", minutes: 2 },
};
const ASK_FOR_HELP = "If it happens again, ask for help.";
/** @type {Record<string, string[]>} */
const CUT_SHORT = {
  no_signal: NO_SIGNAL_ADVICE,
  poor_signal: ["The signal was not good enough.", "Adjust the headset so that it fits firmly, and sit still."],
  no_page: ["Nobody pressed the button to go on."],
  no_time: ["The ten minutes were used up. That is enough for today."],
  lost: ["This page lost its connection to the computer.", ASK_FOR_HELP],
  error: ["Something went wrong in the computer.", ASK_FOR_HELP],
};
// The bar moves seldom and by the clock, or the EEG would hold a response to the screen too.
const BAR_EVERY_MS = 5000;

/** @param {Part[]} parts */
export const minutesOf = (parts) => parts.reduce((sum, part) => sum + PARTS[part].minutes, 0);

/**
 * `guide` is null on a page that only watches. `trouble()` gives what is wrong with the signal, as [text, tone].
 * @param {Status} status
 * @param {{ guide: import("./guide.js").Guide | null, chime: import("../../audio/chime.js").Chime, cancel: () => unknown,
 *   context: { messages: unknown } }} actions
 * @param {() => [string, string] | null} trouble
 */
export function routineScreen({ routine: first }, { guide, chime, cancel, context }, trouble) {
  const [title, lead, place] = [heading(), el("p", { class: "lead" }), el("p", { class: "place" })];
  const [signal, uncounted, bar] = [notice(""), notice(""), progress("Progress of this part")];
  const cross = el("div", { class: "cross", "aria-hidden": "true" }, "+");
  const level = el("progress", { max: VOLUME_DB.loudest - VOLUME_DB.quietest, "aria-label": "Volume" });
  const changers = [button("− Quieter", () => guide?.changeVolume(-1)), button("+ Louder", () => guide?.changeVolume(1))];
  for (const each of changers) each.dataset.repeats = "";
  const volume = el("div", { class: "stack volume", hidden: true }, level, el("div", { class: "row" }, changers));
  const go = button("", () => go.ariaDisabled === "true" || guide?.takeOver().catch(() => null), "primary");
  const stop = afterSecondTap(button("", cancel));
  const node = scene("running routine",
    el("div", {}, whose(first.person), place),
    el("div", { class: "instruction", role: "status" }, title, lead),
    cross,
    el("div", { class: "stack" }, go, volume, bar, uncounted, el("div", { class: "stack slot" }, signal),
      el("div", { class: "row minor" }, stop)));
  let barMs = 0;
  if (guide && !first.has_begun && !chime.isBlocked) {
    chime.play("look", 2);
    speak("It is time for your sitting. Please press Start.");
  }

  /**
   * @param {Routine} routine
   * @returns {import("./guide.js").Instruction}
   */
  function instruction({ page, part, step, has_begun: hasBegun }) {
    if (guide && page === guide.page) {
      if (step === "store") return { title: "One moment", words: "Please keep the headset on." };
      return INSTRUCTIONS[guide.isCheckingVolume ? "volume" : part];
    }
    if (page) return { title: "A routine is running", words: "Another screen is guiding the wearer." };
    if (!guide) return { title: "A routine is waiting", words: "Open the home view, and press its button." };
    if (!hasBegun) return { title: "Time for your sitting", words: "Put on the headset and the earphones. Then press Start." };
    return { title: "Let us go on", words: `Press Continue.${part === "rest" && step === "measure" ? " Then close your eyes again." : ""}` };
  }

  /** @param {Status} status */
  function update(status) {
    const { routine } = status;
    if (routine?.id !== first.id) return;
    const [shown, isMine] = [instruction(routine), routine.page === guide?.page];
    const isChecking = Boolean(guide?.isCheckingVolume);
    const isResting = routine.part === "rest";
    setText(title, shown.title);
    setText(lead, shown.words);
    setText(place, `Part ${routine.parts.indexOf(routine.part) + 1} of ${routine.parts.length}: ${PARTS[routine.part].name}`);
    setText(go, routine.has_begun ? "Continue" : "Start");
    go.hidden = !guide || Boolean(routine.page);
    go.ariaDisabled = String((qualityNow(context.messages)?.state ?? "no_signal") === "no_signal");
    setText(stop, routine.has_begun ? "Stop" : "Not now");
    // They come up where Start was, and the volume is kept for later days.
    if (isChecking && volume.hidden) changers.forEach(afterSecondTap);
    volume.hidden = !isChecking;
    level.value = (guide?.volumeDb ?? 0) - VOLUME_DB.quietest;
    cross.hidden = !isMine || isChecking || isResting;
    bar.hidden = isChecking || !(isMine || (isResting && routine.step === "measure"));
    if (isResting) bar.value = status.sitting_progress ?? Number(routine.step !== "instruct");
    else if (routine.step !== "measure" || performance.now() - barMs > BAR_EVERY_MS) [bar.value, barMs] = [guide?.played ?? 0, performance.now()];
    const [text, tone] = guide?.failure ? [guide.failure, "bad"] : trouble() ?? ["", ""];
    say(signal, text, tone);
    say(uncounted, uncountedWarning(status), "info");
  }
  return { node, update };
}

/** @param {Routine} routine */
export const isWhole = ({ parts, results }) => parts.every((part) => results[part]?.state === "ok");

/**
 * It says which parts were done, and nothing of what they found.
 * @param {Routine} routine
 * @param {{ again: (person: string) => void, reset: () => void }} actions
 */
export function routineEnded(routine, { again, reset }) {
  const { person, parts, results, cut_short: cutShort } = routine;
  const finished = Object.values(results);
  const failed = finished.find((each) => each.state !== "ok");
  const isFine = isWhole(routine) || (cutShort === "stopped" && !failed);
  const title = isWhole(routine) ? "All done" : cutShort === "stopped" ? "Stopped" : "Not every part worked";
  const why = CUT_SHORT[cutShort ?? ""] ?? (failed?.reason?.startsWith("it was interrupted")
    ? ["The rest was interrupted.", ASK_FOR_HELP] : CUT_SHORT[failed?.state ?? ""]);
  /** @param {Part} part */
  function row(part) {
    const state = results[part]?.state;
    const [words, tone] = state === "ok" ? ["done", "good"] : state ? ["did not work", "warn"] : ["not done", "info"];
    return el("li", { class: `notice ${tone}` }, `${PARTS[part].name}: ${words}`);
  }
  /** @param {string} status */
  const has = (status) => finished.some((each) => each.history_status === status);
  const back = button("Back to the start", reset);
  return {
    words: `${title}. You can take the headset off.`,
    node: scene(isWhole(routine) ? "good" : isFine ? "" : "warn",
      heading(title),
      whose(person),
      el("p", { class: "lead" }, "You can open your eyes and take the headset off."),
      el("ul", { class: "parts" }, parts.map(row)),
      why && el("div", { class: "why" }, why.map((text) => el("p", {}, text))),
      has("held") && el("p", {}, "Please tell the person who helps you that this sitting needs to be confirmed."),
      has("left_out") && notice("This sitting does not count, because the signal was not from a wearer."),
      el("div", { class: "stack" }, !isFine && cutShort !== "no_time" && button("Try again", () => again(person), "primary"),
        el("div", { class: "row minor" }, back))),
  };
}

/** @param {{ api: typeof import("../../lib/api.js").api, path: string }} context */
export function routineChoice({ api, path }) {
  const outcome = notice("");
  const boxes = Object.keys(PARTS).map((value) => el("input", { type: "checkbox", value, disabled: true, onchange: save }));
  /** @param {{ parts: Part[] }} chosen */
  function show({ parts }) {
    for (const box of boxes) [box.checked, box.disabled] = [parts.includes(box.value), false];
    return parts;
  }
  const load = () => api.get(`${path}/routine/parts`).then(show, (error) => sayFailure(outcome, error));
  let saving = Promise.resolve();
  function save() {
    const parts = boxes.filter((box) => box.checked).map((box) => box.value);
    // In order, or a quick second tick could be overwritten by the first.
    saving = saving.then(async () => {
      try {
        if (!parts.length) throw new Error("The routine needs at least one part.");
        await api.put(`${path}/routine/parts`, { parts });
        say(outcome, `Saved. It takes about ${minutesOf(parts)} minutes.`, "good");
      } catch (error) {
        sayFailure(outcome, /** @type {Error} */ (error));
        await load();
      }
    });
  }
  load();
  const node = card("What Start does on the home view",
    Object.values(PARTS).map(({ name, about, minutes }, index) =>
      el("label", { class: "row" }, boxes[index], el("span", {}, el("strong", {}, name), `: ${about} (${minutes} minutes)`))),
    el("p", { class: "muted" }, "The choice is for everybody who uses this headset. Sounds need wired earphones. "
      + "With sounds, putting the headset on starts nothing: the wearer presses Start."),
    outcome);
  node.classList.add("choice");
  return node;
}
