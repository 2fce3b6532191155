// The sounds, as stereo buffers. Each starts at its first sample, so its marker needs no offset.

const BURST_S = 0.15;
const RAMP_S = 0.005;
const BURST_PEAK = 0.7;
// An octave apart, and low, as age takes the high notes first.
const TONES_HZ = { low: 500, high: 1000 };
const TONE_S = 0.1;
const CLICK_S = 0.0015;
const CLICKS = 20;
const CLICK_RATE_HZ = 40;

// How much sooner and louder a sound is at the nearer ear: about 90° and 10° off centre.
const CUES = {
  easy: { leadS: 0.00066, louderDb: 15 },
  hard: { leadS: 0.00009, louderDb: 1.5 },
};

// Seeded, so that every run on every machine plays the same noise.
function noise(length) {
  let state = 1;
  return Float32Array.from({ length }, () => {
    state = (state * 48271) % 2147483647;
    return (2 * state) / 2147483647 - 1;
  });
}

function stereo(sampleRate, length) {
  return new AudioBuffer({ numberOfChannels: 2, length, sampleRate });
}

function ramp(index, length, rateHz) {
  const rise = Math.min(1, Math.min(index, length - 1 - index) / (RAMP_S * rateHz));
  return Math.sin((rise * Math.PI) / 2) ** 2;
}

/** A burst of noise from "left", "centre" or "right". Only its place tells a target apart. */
export function burst(rateHz, condition, place) {
  const { leadS, louderDb } = place === "centre" ? { leadS: 0, louderDb: 0 } : CUES[condition];
  const length = Math.round(BURST_S * rateHz);
  const lag = Math.round(leadS * rateHz);
  const shaped = noise(length).map((value, index) => BURST_PEAK * value * ramp(index, length, rateHz));
  // The two ears' power adds up to the same at every place, so loudness is no cue.
  const ratio = 10 ** (-louderDb / 20);
  const gain = 1 / Math.hypot(1, ratio);
  const near = place === "right" ? 1 : 0;
  const buffer = stereo(rateHz, length + lag);
  buffer.copyToChannel(shaped.map((value) => value * gain), near);
  buffer.copyToChannel(shaped.map((value) => value * gain * ratio), 1 - near, lag);
  return buffer;
}

/** The same in both ears, so that it needs neither two good ears nor earphones the right way round. */
export function tone(rateHz, pitch) {
  const length = Math.round(TONE_S * rateHz);
  const samples = Float32Array.from({ length }, (_, index) =>
    BURST_PEAK * ramp(index, length, rateHz) * Math.sin((2 * Math.PI * TONES_HZ[pitch] * index) / rateHz));
  const buffer = stereo(rateHz, length);
  for (const ear of [0, 1]) buffer.copyToChannel(samples, ear);
  return buffer;
}

/** Twenty identical clicks of white noise at 40 Hz, in both ears. */
export function clickTrain(rateHz) {
  const click = noise(Math.round(CLICK_S * rateHz)).map((value) => value * BURST_PEAK);
  const buffer = stereo(rateHz, Math.round((CLICKS / CLICK_RATE_HZ) * rateHz));
  for (let index = 0; index < CLICKS; index++) {
    const start = Math.round((index / CLICK_RATE_HZ) * rateHz);
    for (const ear of [0, 1]) buffer.copyToChannel(click, ear, start);
  }
  return buffer;
}

/** The buffer for a plan's `sound`: "clicks", "tone/high", or a condition and a place as in "hard/left". */
export function synthesise(rateHz, sound) {
  if (sound.startsWith("tone/")) return tone(rateHz, sound.split("/")[1]);
  return sound === "clicks" ? clickTrain(rateHz) : burst(rateHz, ...sound.split("/"));
}
