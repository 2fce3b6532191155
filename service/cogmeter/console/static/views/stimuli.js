// Sounds for the ERP and steady-state models: set the volume, choose, listen, see the result.
import { Player } from "../audio/player.js";
import { runPlan } from "../audio/run.js";
import { notice, say, stepper } from "../lib/components.js";
import { el, loadStyle } from "../lib/dom.js";
import { sayFailure } from "../lib/failures.js";
import { choiceStep, volumeStep } from "./stimuli-setup.js";
import { listeningStep, resultStep } from "./stimuli-run.js";
import { recordedRuns } from "./stimuli-training.js";

await loadStyle(new URL("stimuli.css", import.meta.url));

const STEPS = ["Volume", "Choose", "Listen", "Result"];

export function mount(root, context) {
  const { api, messages, path } = context;
  const recordingPath = `${path}/stimuli/recording`;
  const [steps, body, problem, noSignal] = [el("div"), el("div", { class: "stack" }), notice(""), notice("")];
  const runs = recordedRuns(context);
  const settings = { volumeDb: null };
  let player = null;
  let running = null;
  let isRecording = false;

  // A browser allows sound only after a touch or a key, so the player is made at the first.
  const getPlayer = () => (player ??= new Player());

  function show(index, node) {
    say(problem, "");
    steps.replaceChildren(stepper(STEPS, index));
    body.replaceChildren(node);
    node.querySelector("[data-focus]")?.focus({ preventScroll: true });
  }

  function stop() {
    running?.abort();
    player?.stop();
  }

  function showVolume() {
    show(0, volumeStep(settings, getPlayer, showChoice));
    body.append(runs.showAll());
  }

  function showChoice() {
    stop();
    show(1, choiceStep(start, showVolume));
    body.append(runs.showAll());
  }

  async function finishRecording() {
    if (!isRecording) return null;
    isRecording = false;
    return api.delete(recordingPath, { keepalive: true });
  }

  async function start({ plan, record, subject, measure }) {
    const { signal } = (running = new AbortController());
    const listening = listeningStep(plan, stop);
    show(2, listening.node);
    // A tablet that went to sleep would stop the sound.
    const awake = navigator.wakeLock?.request().catch(() => null);
    const result = {};
    let failure = null;
    try {
      if (measure) await api.post(`${path}/stimuli/assr`);
      if (record) await api.post(recordingPath, subject ? { subject } : {});
      isRecording = Boolean(record);
      Object.assign(result, await runPlan(plan, { player, api, path, signal, onStep: listening.follow }));
    } catch (error) {
      [failure, result.error] = [error, error.message];
    }
    result.recording = await finishRecording().catch((error) => void (result.error ??= error.message));
    const isScored = measure ?? messages.status?.models.some((model) => model.kind === "erp");
    result.scoredKind = isScored && (measure ? "assr" : "erp");
    (await awake)?.release();
    running = null;
    if (result.error && !result.recording && !listening.tally.sounds) {
      showChoice();
      sayFailure(problem, failure ?? { message: result.error });
    } else {
      show(3, resultStep({ ...result, ...listening.tally }, showChoice, result.recording && runs.showOne(result.recording), context));
    }
  }

  const onKey = (event) => event.key === "Escape" && stop();
  const onLeave = () => {
    stop();
    finishRecording().catch(() => null); // The daemon ends an abandoned recording by itself.
  };
  addEventListener("keydown", onKey);
  addEventListener("pagehide", onLeave);
  messages.on("quality", () =>
    say(noSignal, messages.hasSignal ? "" : "No EEG is coming in. Sounds still play, but nothing is measured.", "warn"));

  root.append(el("div", { class: "stack stimuli" },
    el("div", { class: "row spread" }, el("h1", {}, "Stimuli"), steps), problem, body, el("div", { class: "signal" }, noSignal)));
  showVolume();
  return () => {
    removeEventListener("keydown", onKey);
    removeEventListener("pagehide", onLeave);
    stop();
    player?.close();
  };
}
