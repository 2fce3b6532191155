// Lists of sittings, and what a person can do with each.
import { badge, button, notice } from "../../lib/components.js";
import { ask } from "../../lib/dialog.js";
import { el, setText } from "../../lib/dom.js";
import { isSamePerson, personChoice } from "../../lib/person.js";

const LABELS = { confirm: "Confirm", "bring-back": "Bring back", move: "Move", "leave-out": "Leave out", delete: "Delete" };
const OUTCOMES = { confirm: "is confirmed, and counts", "bring-back": "is brought back", "leave-out": "is left out" };
const SOURCES = { replay: "A replay", simulated: "Simulated", import: "Imported" };

/** Resolves to the words for what was done, or to null if the user cancelled. */
async function act({ api, path, root, names }, action, { id, when, person, title }) {
  const [url, subject] = [`${path}/sittings/${id}`, `The ${title ?? "sitting"} of ${when}`];
  if (action === "move") {
    const who = personChoice("Move it to", names().filter((name) => !isSamePerson(name, person)));
    return ask(root, {
      title: `Whose was the sitting of ${when}?`,
      content: [who.fields, !title && el("p", { class: "muted" }, "Any runs of sounds from the 15 minutes after it move too.")],
      action: "Move the sitting",
      run: async () => `${subject} now belongs to ${(await api.post(`${url}/move`, { person: who.value() })).person}.`,
    });
  }
  if (action === "delete") {
    return ask(root, {
      title: `Delete the sitting of ${when}?`,
      content: el("p", {}, "This cannot be undone. To keep the sitting but not count it, use “Leave out”."),
      action: "Delete the sitting",
      kind: "danger",
      run: () => api.delete(url).then(() => `${subject} is deleted.`),
    });
  }
  await api.post(`${url}/${action}`);
  return `${subject} ${OUTCOMES[action]}.`;
}

function details({ title, source, theta_alpha_ratio: ratio, peak_alpha_hz: peakHz, device }) {
  return [title, SOURCES[source], ratio !== null && `Theta to alpha ratio ${ratio.toFixed(2)}`,
    peakHz !== null && `Peak alpha ${peakHz.toFixed(1)} Hz`, device].filter(Boolean).join(" · ");
}

/** `{ node, outcome, show(sittings, person) }`. The caller places `outcome`, which says what was done. */
export function sittingList(view, { perPage, without = [] }) {
  const [rows, position, outcome] = [el("ul", { class: "rows" }), el("span", { role: "status" }), notice("")];
  const [newer, older] = [button("Newer", () => turn(first - perPage)), button("Older", () => turn(first + perPage))];
  newer.dataset.repeats = older.dataset.repeats = "";
  const day = el("input", { type: "date", onchange: goToDay });
  const pager = el("div", { class: "row" }, newer, older, position, el("label", { class: "row" }, "Go to a date", day));
  let [sittings, whose, first] = [[], null, 0];

  function row(sitting) {
    const { id, when, words, status, actions } = sitting;
    const buttons = Object.keys(LABELS).filter((each) => !view.readOnly && actions.includes(each) && !without.includes(each)).map((action) => {
      const node = button(LABELS[action], () => change(action, sitting), { confirm: "primary", delete: "danger" }[action]);
      node.ariaLabel = `${LABELS[action]}: ${when}`;
      return node;
    });
    return el("li", { "data-id": id, tabindex: -1 },
      el("div", {},
        el("p", { class: "row" }, el("strong", {}, when), badge(words, status === "held" ? "warn" : "")),
        el("p", { class: "muted small" }, details(sitting))),
      el("div", { class: "row" }, buttons));
  }

  async function change(action, sitting) {
    if (!await view.change(outcome, () => act(view, action, sitting))) return;
    rows.querySelector(`[data-id="${sitting.id}"]`)?.focus();
  }

  function goToDay() {
    if (!day.value) return;
    const endMs = Date.parse(`${day.value}T23:59:59`);
    const index = sittings.findIndex((each) => Date.parse(each.time) <= endMs);
    turn(index < 0 ? sittings.length - 1 : index);
  }

  function turn(index) {
    if (index < sittings.length) first = Math.max(index, 0);
    else if (first >= sittings.length) first = Math.max(sittings.length - perPage, 0);
    const page = sittings.slice(first, first + perPage);
    rows.replaceChildren(...(page.length ? page.map(row) : [el("li", { class: "muted" }, "There are no sittings.")]));
    setText(position, `${first + 1} to ${first + page.length} of ${sittings.length}`);
    newer.ariaDisabled = String(first === 0);
    older.ariaDisabled = String(first + perPage >= sittings.length);
    pager.hidden = page.length === sittings.length;
  }

  function show(newestFirst, person) {
    if (person !== whose) first = 0;
    else if (JSON.stringify(newestFirst) === JSON.stringify(sittings)) return; // It keeps the focus.
    [sittings, whose] = [newestFirst, person];
    turn(first);
  }

  return { node: el("div", { class: "stack" }, rows, pager), outcome, show };
}
