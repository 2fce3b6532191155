// Leads a wearer through the routine that the daemon runs: daemon/routine.py has the steps.
import { clickPlan, tonePlan } from "../../audio/plans.js";
import { Player } from "../../audio/player.js";
import { runPlan } from "../../audio/run.js";
import { speak, stopSpeaking } from "../../audio/voice.js";

/**
 * @typedef {"rest" | "oddball" | "assr"} Part
 * @typedef {{ state: string, reason: string | null, history_status: string | null }} Result
 * @typedef {{ id: string, person: string, parts: Part[], part: Part, step: string, turn: number, page: string | null,
 *   has_begun: boolean, results: Partial<Record<Part, Result>>, cut_short: string | null, pace: Record<string, number> }} Routine
 * @typedef {{ title: string, words: string }} Instruction
 */

/** @type {Record<Part | "volume", Instruction>} */
export const INSTRUCTIONS = {
  volume: { title: "Can you hear the sounds?", words: "They should be clear in the earphones, and not loud. If they are, just wait." },
  rest: { title: "Close your eyes", words: "Stay still and awake until you hear the chime." },
  oddball: { title: "Count the high beeps", words: "Open your eyes, and look at the cross. Most beeps are low. Count the high ones in your head." },
  assr: { title: "Listen to the buzzing", words: "Keep your eyes open, and look at the cross. Sit still. There is nothing to count." },
};

const VOLUME_KEY = "cogmeter-volume-db";
export const VOLUME_DB = { quietest: -48, first: -24, loudest: -4, step: 4 };
const SAMPLES = ["tone/low", "tone/low", "tone/high", "clicks"];
// In instructions' lengths. The check goes on for one of them after the last change.
const LONGEST_VOLUME_CHECK = 4;
const LEAD_S = 1.5;

/** @param {number} ms */
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export class Guide {
  /** The name by which the daemon tells this page from another. */
  page = Math.random().toString(36).slice(2);
  isCheckingVolume = false;
  /** From 0 to 1, through the present sounds. */
  played = 0;
  /** Why this page could not play the sounds. */
  failure = "";
  #context;
  #chime;
  #onChange;
  /** @type {Player | null} */
  #player = null;
  #leading = new AbortController();
  #ledTurn = "";
  #checkedId = "";
  #volumeSetMs = 0;

  /**
   * @param {{ api: typeof import("../../lib/api.js").api, path: string }} context
   * @param {import("../../audio/chime.js").Chime} chime
   * @param {() => void} onChange
   */
  constructor(context, chime, onChange) {
    this.#context = context;
    this.#chime = chime;
    this.#onChange = onChange;
  }

  /** It belongs to the tablet and its earphones, so the browser keeps it. */
  get volumeDb() {
    const stored = Number(localStorage.getItem(VOLUME_KEY));
    return stored >= VOLUME_DB.quietest && stored <= VOLUME_DB.loudest ? stored : VOLUME_DB.first;
  }

  /** @param {number} steps */
  changeVolume(steps) {
    const db = Math.min(Math.max(this.volumeDb + steps * VOLUME_DB.step, VOLUME_DB.quietest), VOLUME_DB.loudest);
    localStorage.setItem(VOLUME_KEY, String(db));
    this.#volumeSetMs = performance.now();
    this.prepare();
    this.#onChange();
  }

  /** Call it from a press, or the browser allows no sound. */
  prepare() {
    this.failure = "";
    this.#player ??= new Player();
    this.#player.volumeDb = this.volumeDb;
    return this.#player;
  }

  /** Offers to guide a routine that no page guides. */
  takeOver() {
    this.prepare();
    return this.#say("hold");
  }

  /**
   * Call it with every status. Those come from a socket, so a hidden tab does not slow them.
   * @param {Routine | null} routine
   */
  follow(routine) {
    if (routine?.page !== this.page || routine.step === "over" || this.failure) return this.silence();
    this.#say("hold").catch(() => null);
    const turn = `${routine.id}/${routine.turn}`;
    if (turn === this.#ledTurn) return;
    this.silence();
    [this.#ledTurn, this.#leading] = [turn, new AbortController()];
    const { signal } = this.#leading;
    this.#lead(routine, signal).catch((error) => {
      if (signal.aborted) return;
      this.failure = error.message;
      this.leave();
    });
  }

  /** Gives up the present step, and stays quiet until the next. */
  hush() {
    this.#leading.abort();
    this.#player?.stop();
    stopSpeaking();
  }

  silence() {
    if (!this.#ledTurn) return;
    this.hush();
    [this.#ledTurn, this.isCheckingVolume] = ["", false];
  }

  /** Lets another page, or this one after a reload, take over at once. */
  leave() {
    if (this.#ledTurn) this.#say("leave").catch(() => null);
    this.silence();
  }

  close() {
    this.leave();
    this.#player?.close();
  }

  /**
   * @param {string} says
   * @param {number} [turn]
   */
  #say(says, turn) {
    const { api, path } = this.#context;
    return api.post(`${path}/routine/page`, { page: this.page, says, turn }, { keepalive: true });
  }

  /**
   * @param {Routine} routine
   * @param {AbortSignal} signal
   */
  async #lead({ id, part, step, turn, pace, results }, signal) {
    const instructionMs = 1000 * pace.instruction_s;
    if (step === "instruct") {
      this.played = 0;
      // It is the chime that ends a rest.
      if (Object.keys(results).length) await this.#ring("done");
      if (this.#checkedId !== id) await this.#checkVolume(instructionMs, signal);
      signal.throwIfAborted();
      this.#checkedId = id;
      await Promise.all([this.#instruct(INSTRUCTIONS[part]), pause(instructionMs)]);
      signal.throwIfAborted();
      await this.#say("begin", turn);
    } else if (step === "measure" && part !== "rest") {
      const plan = part === "oddball"
        ? tonePlan({ tones: pace.tones, intervalS: pace.tone_interval_s, leadS: LEAD_S })
        : clickPlan({ trains: pace.trains, intervalS: pace.train_interval_s, jitterS: pace.train_jitter_s, leadS: LEAD_S });
      const onStep = (/** @type {{ atS: number }} */ { atS }) => (this.played = atS / plan[plan.length - 1].atS);
      const { completed } = await runPlan(plan, { ...this.#context, player: this.prepare(), signal, onStep });
      if (completed) await this.#say("finish", turn);
    }
  }

  /** @param {string} tune */
  #ring(tune) {
    return pause(1000 * this.#chime.play(tune));
  }

  /** @param {Instruction} instruction */
  async #instruct({ title, words }) {
    if (!await speak(`${title.replace(/\w$/, "$&.")} ${words}`)) await this.#ring("look");
  }

  /**
   * Plays each kind of sound until the wearer has left the volume alone for a while.
   * @param {number} quietMs
   * @param {AbortSignal} signal
   */
  async #checkVolume(quietMs, signal) {
    signal.throwIfAborted();
    const latestMs = performance.now() + LONGEST_VOLUME_CHECK * quietMs;
    const plan = [...SAMPLES.map((sound, index) => ({ atS: 0.5 + 0.7 * index, sound })), { atS: 3.3 }];
    this.isCheckingVolume = true;
    this.#onChange();
    await this.#instruct(INSTRUCTIONS.volume);
    this.#volumeSetMs = performance.now();
    do {
      signal.throwIfAborted();
      // A sample that could not be played in time is simply not heard.
      await this.prepare().play(plan, () => {}).catch(() => null);
    } while (performance.now() < Math.min(this.#volumeSetMs + quietMs, latestMs));
    signal.throwIfAborted();
    this.isCheckingVolume = false;
    this.#onChange();
  }
}
