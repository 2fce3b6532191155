// Getting the console's token, from the address or from the user.
import { storedToken, storeToken } from "./api.js";
import { card, field, notice } from "./components.js";
import { el } from "./dom.js";

/** The address may go on to name a view, as in "#token=…/home". */
export function takeTokenFromAddress() {
  if (!location.hash.startsWith("#token=")) return false;
  const [token, ...rest] = location.hash.slice("#token=".length).split("/");
  storeToken(token);
  history.replaceState(null, "", location.pathname + (rest.length ? `#/${rest.join("/")}` : ""));
  return true;
}

/** @param {HTMLElement} main */
export function showTokenForm(main) {
  const input = el("input", { type: "password", autocomplete: "off", required: true });
  /** @param {Event} event */
  const submit = (event) => {
    event.preventDefault();
    storeToken(input.value.trim());
    location.reload();
  };
  main.replaceChildren(el("div", { class: "narrow" }, card("This console needs its token",
    el("form", { class: "stack", onsubmit: submit },
      notice(storedToken() ? "That token was not accepted." : "", "bad"),
      field("Token", input, "It was set in cogmeter’s configuration, or shown when cogmeter started."),
      el("button", { class: "button primary" }, "Open the console")))));
  input.focus();
}
