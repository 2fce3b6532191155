// Speaks to somebody whose eyes may be closed.

// Some browsers never say that they have finished.
const LONGEST_MS_PER_LETTER = 150;

/** A voice that is not local would send the words to its maker, and fail without the internet. */
const localVoice = () => globalThis.speechSynthesis?.getVoices().find((each) => each.localService && each.lang.startsWith("en"));

// The first call makes the browser load its voices.
localVoice();

export const stopSpeaking = () => globalThis.speechSynthesis?.cancel();

/**
 * Resolves when it is done, to whether the words were spoken.
 * @param {string} words
 * @returns {Promise<boolean>}
 */
export function speak(words) {
  const voice = localVoice();
  if (!voice) return Promise.resolve(false);
  stopSpeaking();
  return new Promise((resolve) => {
    const utterance = Object.assign(new SpeechSynthesisUtterance(words), { voice, lang: voice.lang, rate: 0.9 });
    utterance.onend = () => resolve(true);
    utterance.onerror = () => resolve(false);
    setTimeout(() => resolve(true), LONGEST_MS_PER_LETTER * words.length);
    speechSynthesis.speak(utterance);
  });
}
