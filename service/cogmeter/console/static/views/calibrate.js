// Guided calibration. The server owns the steps: this shows its state, and says that it does.
import { button, notice, say, stepper } from "../lib/components.js";
import { el, loadStyle } from "../lib/dom.js";
import { sayFailure } from "../lib/failures.js";
import { startScreen } from "./calibrate-people.js";
import { liveScreen, stoppedScreen, trainingScreen, verdictScreen } from "./calibrate-result.js";
import * as task from "./calibrate-task.js";

await loadStyle(new URL("calibrate.css", import.meta.url));

const TIMED = ["baseline", "prepare", "block"];
const OVER = ["verdict", "live", "stopped"];
const POLL_MS = { timed: 150, waiting: 600 };
const POLL_TIMEOUT_MS = 4000;
const LATE_ANSWER_MS = 1500;
const MOST_EVENTS = 32;

// Each takes the state and the actions, and gives { node, update(state)?, leave()? }.
const SCREENS = {
  fit: task.fitScreen,
  baseline: task.baselineScreen,
  briefing: task.briefingScreen,
  prepare: task.prepareScreen,
  block: task.blockScreen,
  paused: task.pausedScreen,
  training: trainingScreen,
  switching: trainingScreen,
  verdict: verdictScreen,
  live: liveScreen,
  stopped: stoppedScreen,
};

function stepsOf({ step, purpose, check, has_baseline: hasBaseline, block }) {
  const titles = purpose === "returning"
    ? ["Name", "Fit", "Baseline", check && "Check", "Live"].filter(Boolean)
    : ["Name", "Fit", "Baseline", "Task", "Verdict", "Live"];
  const named = { fit: "Fit", training: "Verdict", verdict: "Verdict", switching: "Live", live: "Live" };
  const reached = !hasBaseline ? "Baseline" : block && !check ? "Task" : titles.at(-2);
  return stepper(titles, titles.indexOf(step ? (named[step] ?? reached) : "Name"));
}

export function mount(root, context) {
  const { api } = context;
  const path = `${context.path}/calibration`;
  const page = crypto.getRandomValues(new Uint32Array(2)).join("-");
  const [head, body, problem] = [el("div", { class: "row spread" }), el("div"), notice("", "bad")];
  root.append(el("div", { class: "stack calibrate" }, head, problem, body));

  let state = { step: null };
  let shown = { key: null };
  let events = [];
  let commands = 0;
  let isMounted = true;
  let timer;
  const isPresenting = () => TIMED.includes(state.step) && state.page === page;

  async function command(send) {
    commands++;
    try {
      const answer = await send();
      commands++;
      show(answer);
    } catch (error) {
      sayFailure(problem, error);
    }
  }

  const post = (route, fields) => command(() => api.post(path + route, fields));
  const actions = {
    context,
    post,
    next: () => post("/next", { page, turn: state.turn }),
    skip: () => post("/skip"),
    end: () => command(() => api.delete(path)),
    report: (event) => events.push(event),
  };

  function controls() {
    if (!state.step) return null;
    const ending = isPresenting()
      ? button("Pause", () => post("/pause", { page }))
      : button("Stop", () => (state.step === "fit" || confirm("Stop the calibration? The recording so far is kept.")) && actions.end());
    return el("div", { class: "row" }, el("strong", { class: "who" }, state.name), !OVER.includes(state.step) && ending);
  }

  function show(next) {
    if (!isMounted) return;
    state = next;
    const key = [state.name, state.purpose, state.step, state.turn].join();
    if (key !== shown.key) {
      shown.leave?.();
      events = [];
      const followsBlock = ["baseline", "block"].includes(root.dataset.step);
      const isOnlooker = TIMED.includes(state.step) && !isPresenting();
      const screen = isOnlooker ? task.onlookerScreen : (SCREENS[state.step] ?? startScreen);
      shown = { key, ...screen(state, actions) };
      say(problem, "");
      root.dataset.step = state.step ?? "name";
      head.replaceChildren(...[stepsOf(state), controls()].filter(Boolean));
      body.replaceChildren(shown.node);
      // A late answer with the space bar must not press the next screen's button.
      const first = body.querySelector("[data-focus]");
      setTimeout(() => first?.focus({ preventScroll: true }), followsBlock ? LATE_ANSWER_MS : 0);
    }
    shown.update?.(state);
  }

  async function poll() {
    const before = commands;
    const options = { signal: AbortSignal.timeout(POLL_TIMEOUT_MS) };
    const request = isPresenting() && !document.hidden
      ? api.post(`${path}/watch`, { page, turn: state.turn, events: events.splice(0, MOST_EVENTS) }, options)
      : api.get(path, options);
    // The shell reports a lost connection. A daemon that has restarted has no calibration.
    const answer = await request.catch((error) => (error.status === 404 ? { step: null } : null));
    if (!isMounted) return;
    timer = setTimeout(poll, TIMED.includes(answer?.step) ? POLL_MS.timed : POLL_MS.waiting);
    if (!answer || before !== commands) return; // Or it may be older than a command's answer.
    const { name, step, purpose, calibration } = state;
    show(answer);
    if (!answer.step && calibration && purpose !== "returning" && !OVER.includes(step)) {
      say(problem, `The calibration of ${name} was interrupted. Its recording is kept, and is listed below.`, "warn");
    }
  }

  function pause() {
    if (isPresenting()) api.post(`${path}/pause`, { page }, { keepalive: true }).catch(() => {});
  }

  const listening = new AbortController();
  const { signal } = listening;
  addEventListener("pagehide", pause, { signal });
  document.addEventListener("visibilitychange", () => document.hidden && pause(), { signal });
  poll();

  return () => {
    pause();
    isMounted = false;
    listening.abort();
    clearTimeout(timer);
    shown.leave?.();
  };
}
