// Choosing a person.
import { field } from "./components.js";
import { el } from "./dom.js";

export const isSamePerson = (a, b) => a.toLowerCase() === b.toLowerCase();

/**
 * A list of names that ends with "Somebody else…". `onChoice` gets each name that is chosen or typed.
 * `add` takes names that are known only later.
 */
export function personChoice(label, names, onChoice) {
  const other = el("option", { value: "" }, "Somebody else…");
  const select = el("select", { onchange: choose }, names.map((name) => el("option", { value: name }, name)), other);
  const typed = el("input", { maxlength: 60, autocomplete: "off", oninput: choose });
  const typedField = field("Their name", typed);
  function update() {
    typedField.hidden = Boolean(select.value);
    typed.required = !select.value;
  }
  function choose() {
    update();
    const name = select.value || typed.value.trim();
    if (name) onChoice?.(name);
  }
  update();
  return {
    fields: [field(label, select), typedField],
    value: () => select.value || typed.value,
    add: (more) => other.before(...more.map((name) => el("option", { value: name }, name))),
  };
}
