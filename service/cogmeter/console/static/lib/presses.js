// One press is one command, for every button and form of the console.

const DOUBLE_TAP_MS = 400;
const DOUBLE_TAP_PX = 30;
// An unsteady or doubtful hand taps again much later than a double tap.
const SECOND_TAP_MS = 2000;

/**
 * Drops the second click of a double click, and the repeats of a key that is held on a button.
 * It listens on the document, since the first click may have put another button under the pointer.
 * A button with `data-repeats`, such as one that turns a page, takes every click.
 */
export function ignoreRepeatedPresses() {
  let isTouch = false;
  let last = { timeStamp: -Infinity, clientX: 0, clientY: 0 };

  /** @param {Event} event */
  function drop(event) {
    if (!(event.target instanceof Element && event.target.closest(".button:is([data-new], :not([data-repeats]))"))) return;
    event.preventDefault();
    event.stopPropagation();
  }

  document.addEventListener("pointerdown", (event) => (isTouch = event.pointerType === "touch"), true);
  document.addEventListener("click", (event) => {
    if (event.target instanceof Element && event.target.closest("[data-new]")) drop(event);
    if (!event.detail) return; // It came from the keyboard.
    // Not every browser counts taps in `detail`.
    const isDoubleTap = isTouch && event.timeStamp - last.timeStamp < DOUBLE_TAP_MS
      && Math.hypot(event.clientX - last.clientX, event.clientY - last.clientY) < DOUBLE_TAP_PX;
    last = event;
    if (event.detail > 1 || isDoubleTap) drop(event);
  }, true);
  document.addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && drop(event), true);
}

/**
 * For a button that undoes the press which brought it up, as Cancel does after Start: it takes no press at first.
 * @param {HTMLElement} button
 */
export function afterSecondTap(button) {
  [button.dataset.new, button.ariaDisabled] = ["", "true"];
  setTimeout(() => {
    delete button.dataset.new;
    button.ariaDisabled = null;
  }, SECOND_TAP_MS);
  return button;
}

/**
 * Makes a handler of clicks or of a form that ignores presses until its last promise has settled.
 * The button is meanwhile `aria-disabled`, since `disabled` would take the keyboard's focus from it.
 * @param {(event: Event) => unknown} handler
 * @returns {(event: Event) => Promise<void>}
 */
export function oneAtATime(handler) {
  let isBusy = false;
  return async (event) => {
    const pressed = event instanceof SubmitEvent ? event.submitter : event.currentTarget;
    if (event instanceof SubmitEvent) event.preventDefault();
    if (isBusy) return;
    const work = handler(event);
    if (!(work instanceof Promise && pressed instanceof Element)) return;
    const before = pressed.ariaDisabled;
    [isBusy, pressed.ariaDisabled] = [true, "true"];
    try {
      await work;
    } finally {
      [isBusy, pressed.ariaDisabled] = [false, before];
    }
  };
}
