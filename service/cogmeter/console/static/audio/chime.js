// Tells somebody whose eyes are closed that a sitting is over.

// Low notes, as age takes the high ones first. Rising when it worked, falling when it did not.
const TUNES_HZ = { done: [523, 659, 784], failed: [494, 370], look: [659] };
const NOTE_APART_S = 0.35;
const NOTE_S = 1.4;
const REPEAT_S = 2.5;
const PEAK = 0.3;

export class Chime {
  #audio = new AudioContext();

  /** A browser keeps a page silent until it has been touched. */
  get isBlocked() {
    return this.#audio.state !== "running";
  }

  /** Call it from a click or a key press. */
  unblock() {
    this.#audio.resume().catch(() => {});
  }

  /** `tune` is "done", "failed" or "look". Returns the seconds until it has faded. */
  play(tune, times = 1) {
    const nowS = this.#audio.currentTime + 0.05;
    for (let round = 0; round < times; round++) {
      TUNES_HZ[tune].forEach((hz, index) => this.#note(hz, nowS + round * REPEAT_S + index * NOTE_APART_S));
    }
    return (times - 1) * REPEAT_S + TUNES_HZ[tune].length * NOTE_APART_S;
  }

  close() {
    this.#audio.close();
  }

  #note(frequency, atS) {
    const tone = new OscillatorNode(this.#audio, { type: "triangle", frequency });
    const level = new GainNode(this.#audio, { gain: 0 });
    level.gain.setValueAtTime(0, atS).linearRampToValueAtTime(PEAK, atS + 0.02);
    level.gain.exponentialRampToValueAtTime(0.001, atS + NOTE_S);
    tone.connect(level).connect(this.#audio.destination);
    tone.start(atS);
    tone.stop(atS + NOTE_S);
  }
}
