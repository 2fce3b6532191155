// Follows a sitting or a routine, for the Sitting view and the home view. The daemon runs it, whoever started it.
import { Chime } from "../../audio/chime.js";
import { speak } from "../../audio/voice.js";
import { notice, say } from "../../lib/components.js";
import { el, loadStyle } from "../../lib/dom.js";
import { sayFailure } from "../../lib/failures.js";
import { Guide } from "./guide.js";
import { isWhole, routineEnded, routineScreen } from "./routine.js";

await loadStyle(new URL("../sitting.css", import.meta.url));

// A result is stored before it is shown, so it comes a moment after the sitting has ended.
const RESULT_DUE_S = 5;
// Nobody must be left waiting, eyes closed, for a daemon that has gone.
const LOST_MS = 20000;
// A page that stays open must not say "All done" on the next day.
const RESULT_SHOWN_MS = 15 * 60000;
const STOPPED = "It was stopped from another page, or cogmeter was restarted.";
const LOST = "The connection to cogmeter was lost.";

/**
 * Returns the view's `unmount`. `screens` has `ready(status, actions)`, `running(status, actions)` and
 * `ended(result, actions)`, which each give `{ node, update(status)? }`, and `unkept(failure)`, which
 * gives the words for a history that cannot be written. `trouble()` says what is wrong with the signal,
 * and with `guides` the page leads routines. `notes` stand under the screen.
 */
export function followSittings(root, context, screens, ...notes) {
  const { api, messages, path } = context;
  const chime = new Chime();
  const [problem, unkept, stopped, body] = [notice("", "bad"), notice("", "bad"), notice(""), el("div")];
  root.append(el("div", { class: "stack sitting" }, problem, unkept, stopped, body, notes));

  let shown = { name: null };
  let status = null;
  let resultId, sitter, led, newestS, runningS, lostTimer, resultTimer, wakeLock;
  let isMounted = true;
  const ownPerson = context.person();

  const guide = screens.guides ? new Guide(context, chime, () => shown.update?.(status)) : null;
  const isRunning = () => ["running", "routine"].includes(shown.name);

  const actions = {
    context,
    chime,
    guide,
    startRoutine: (person) => command(() => {
      if (String(status.routine_parts) !== "rest") guide.prepare();
      return api.post(`${path}/routine`, { person, page: guide.page });
    }),
    start: (person) => command(() => api.post(`${path}/sitting`, { person })),
    cancel: () => command(async () => {
      const isRoutine = shown.name === "routine";
      guide?.hush();
      const answer = await api.delete(`${path}/sitting`);
      if (isRoutine) return answer;
      show("ready", screens.ready(answer, actions));
      // The wearer may have closed their eyes already.
      say(stopped, "The sitting was cancelled. You can open your eyes.", "info");
      chime.play("failed");
      return answer;
    }),
    again(person) {
      if (person) context.setPerson(person);
      show("ready", screens.ready(status, actions));
      if (person) resultTimer = setTimeout(actions.reset, RESULT_SHOWN_MS);
    },
    /** A visitor must not get the next sitting of the person whose page this is. */
    reset() {
      context.setPerson(ownPerson);
      actions.again();
    },
  };

  async function command(send) {
    try {
      const answer = await send();
      say(problem, "");
      follow(answer);
    } catch (error) {
      sayFailure(problem, error);
    }
  }

  function show(name, screen) {
    if (!isMounted) return;
    clearTimeout(resultTimer);
    shown = { name, ...screen };
    say(problem, "");
    say(stopped, "");
    body.replaceChildren(screen.node);
    body.querySelector("h1").focus({ preventScroll: true });
    shown.update?.(status);
    keepAwake(isRunning());
  }

  function end(result) {
    const wasRunning = isRunning();
    guide?.silence();
    show("ended", result.parts ? routineEnded(result, actions) : screens.ended(result, actions));
    resultTimer = setTimeout(actions.reset, RESULT_SHOWN_MS);
    if (!wasRunning || chime.isBlocked) return;
    const isGood = result.parts ? isWhole(result) : result.state === "ok";
    const words = shown.words ?? `${isGood ? "All done" : "This sitting did not work"}. You can open your eyes.`;
    const ended = shown;
    const ringS = chime.play(isGood ? "done" : "failed", 2);
    if (guide) setTimeout(() => isMounted && shown === ended && speak(words), 1000 * ringS);
  }

  /** The page that guided a routine knows which of its parts were kept. */
  function endAbruptly(reason) {
    const hasKept = shown.name === "routine" && led && Object.keys(led.results).length;
    end(hasKept ? { ...led, cut_short: "lost" } : { reason, person: sitter });
  }

  function follow(next) {
    // A status that was on its way during a command is older than the command's answer.
    if (next.t < newestS) return;
    newestS = next.t;
    const [result, isFirst] = [next.latest.rest, !status];
    const isNew = !isFirst && result && result.sitting_id !== resultId;
    [status, resultId] = [next, result?.sitting_id];
    say(unkept, status.history_failure && screens.unkept(status.history_failure), "bad");
    const { routine } = status;
    guide?.follow(routine);
    if (routine && routine.step !== "over") {
      [sitter, led] = [routine.person, routine.page === guide?.page && routine];
      if (shown.id !== routine.id) show("routine", { id: routine.id, ...routineScreen(status, actions, screens.trouble) });
    } else if (shown.name === "routine" && status.sitting_progress === null) {
      if (routine?.id !== shown.id) endAbruptly(STOPPED);
      else if (routine.has_begun) end(routine);
      else actions.reset();
    } else if (status.sitting_progress !== null) {
      [runningS, sitter] = [status.t, status.person];
      if (shown.name !== "running") show("running", screens.running(status, actions));
    } else if (isNew) end(result);
    else if (isFirst) actions.again();
    else if (shown.name === "running" && status.t - runningS > RESULT_DUE_S) end({ reason: STOPPED, person: sitter });
    shown.update?.(status);
  }

  /** A tablet that sleeps makes no sound. Browsers grant this only over TLS or on this machine. */
  function keepAwake(isWanted) {
    wakeLock?.then((lock) => lock?.release());
    wakeLock = isWanted ? navigator.wakeLock?.request("screen").catch(() => null) : null;
  }

  messages.on("status", follow);
  messages.on("open", () => {
    clearTimeout(lostTimer);
    lostTimer = null;
    // The machine may have restarted, and its clock with it.
    newestS = runningS = -Infinity;
  });
  messages.on("close", () => {
    lostTimer ??= setTimeout(() => isRunning() && endAbruptly(LOST), LOST_MS);
    shown.update?.(status);
  });
  for (const type of ["click", "keydown"]) root.addEventListener(type, () => chime.unblock(), true);

  const leave = () => guide?.leave();
  addEventListener("pagehide", leave);

  return () => {
    isMounted = false;
    removeEventListener("pagehide", leave);
    guide?.close();
    clearTimeout(lostTimer);
    clearTimeout(resultTimer);
    keepAwake(false);
    chime.close();
  };
}
