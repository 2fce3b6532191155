// Asks before a change. The browser keeps the focus in the dialog, and gives it back afterwards.
import { button, notice } from "./components.js";
import { el } from "./dom.js";
import { sayFailure } from "./failures.js";

/**
 * Resolves to what `run` gives, or to null if the user cancels. If `run` throws, the dialog says why
 * and stays open. `kind` is that of the button which says `action`.
 */
export function ask(parent, { title, content, action, kind = "primary", run }) {
  const problem = notice("", "bad");
  const cancel = button("Cancel", () => dialog.close());
  const go = el("button", { class: `button ${kind}` }, action);
  let running = null;
  async function submit(event) {
    event.preventDefault();
    go.disabled = cancel.disabled = true;
    running = run().then((result) => (dialog.close(), result), (error) => (sayFailure(problem, error), null));
    await running;
    go.disabled = cancel.disabled = false;
  }
  const dialog = el("dialog", { "aria-label": title },
    el("form", { class: "stack", onsubmit: submit },
      el("h2", {}, title), content, problem, el("div", { class: "row" }, cancel, go)));
  parent.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => {
    dialog.remove();
    resolve(running);
  }));
}
