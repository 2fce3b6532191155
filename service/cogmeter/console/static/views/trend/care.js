// Looking after a history: notes, and the folded parts under the trend. Each gives { node, show(account) }.
import { download } from "../../lib/api.js";
import { button, card, field, notice, say } from "../../lib/components.js";
import { ask } from "../../lib/dialog.js";
import { el } from "../../lib/dom.js";
import { oneAtATime } from "../../lib/presses.js";
import { sittingList } from "./sittings.js";

/** Swedish dates are ISO 8601, and `toISOString` would give the date in UTC. */
export const today = () => new Date().toLocaleDateString("sv");

const folded = (title, ...children) =>
  el("details", { class: "card" }, el("summary", {}, title), el("div", { class: "stack" }, children));

/** While `run` works, the form cannot be sent again. */
function form(view, outcome, fields, action, run) {
  const submit = oneAtATime(() => view.change(outcome, run));
  return el("form", { class: "row", onsubmit: submit }, fields, el("button", { class: "button" }, action));
}

export function notesCard(view) {
  const { api, path, root } = view;
  const [rows, outcome] = [el("ul", { class: "rows notes" }), notice("")];
  const day = el("input", { type: "date", value: today(), required: true });
  const text = el("input", { maxlength: 200, required: true, autocomplete: "off", placeholder: "For example: new medication" });
  const textField = field("Note", text);
  textField.classList.add("wide");
  // The page may stay open overnight, so the date follows the calendar until somebody sets it.
  let isDaySet = false;
  const followToday = () => isDaySet || day.value === today() || (day.value = today());
  day.addEventListener("input", () => (isDaySet = true));
  for (const each of [day, text]) each.addEventListener("focus", followToday);
  text.addEventListener("input", followToday);

  async function add() {
    const note = await api.post(`${path}/notes${view.query()}`, { text: text.value, ...(isDaySet && { date: day.value }) });
    [text.value, day.value, isDaySet] = ["", today(), false];
    return `The note for ${note.day} is saved.`;
  }
  const remove = (note) => view.change(outcome, () => ask(root, {
    title: `Delete the note for ${note.day}?`,
    content: el("p", {}, el("bdi", {}, note.text)),
    action: "Delete the note",
    kind: "danger",
    run: () => api.delete(`${path}/notes/${note.id}`).then(() => `The note for ${note.day} is deleted.`),
  }));
  function row(note) {
    const erase = button("Delete", () => remove(note), "quiet");
    erase.ariaLabel = `Delete the note for ${note.day}`;
    return el("li", {}, el("p", {}, el("strong", {}, note.number), el("span", { class: "muted" }, ` · ${note.day} · `), el("bdi", {}, note.text)), !view.readOnly && erase);
  }
  return {
    node: card("Notes",
      el("p", { class: "muted" }, view.readOnly ? "Notes are written at the home." : "A note shows on the charts and in the report. Write down anything that could explain a change."),
      rows, !view.readOnly && form(view, outcome, [field("Date", day), textField], "Add the note", add), outcome),
    show({ notes }) {
      followToday();
      rows.replaceChildren(...notes.map(row));
      rows.hidden = !notes.length;
    },
  };
}

function allSittings(view) {
  const list = sittingList(view, { perPage: 10 });
  const node = folded("All sittings",
    !view.readOnly && el("p", { class: "muted" }, "A sitting that you leave out is kept, but does not count. Move a sitting if somebody else wore the headset."),
    list.outcome, list.node);
  let [person, loads] = [null, 0];
  // There may be thousands, so they are fetched only while they are in view.
  async function load() {
    const [mine, wanted] = [++loads, person];
    if (!node.open) return;
    try {
      const { sittings } = await view.api.get(`${view.path}/sittings${view.query()}`);
      if (mine === loads) list.show(sittings, wanted);
      if (mine === loads) list.node.hidden = false;
    } catch (error) {
      say(list.outcome, error.message, "bad");
    }
  }
  node.addEventListener("toggle", load);
  function show(account) {
    // One person's sittings must not stand under another's name.
    if (account.person !== person) list.node.hidden = true;
    person = account.person;
    return load();
  }
  return { node, show };
}

function importing(view) {
  const files = el("input", { type: "file", multiple: true, required: true });
  const [name, day] = [el("input", { maxlength: 60, required: true, autocomplete: "off" }), el("input", { type: "date" })];
  const [outcome, lines] = [notice(""), el("div", { class: "stack", hidden: true })];
  let person = null;

  async function run() {
    const [chosen, whose, date] = [[...files.files], name.value, day.value];
    if (date && chosen.length > 1) throw new Error("A date is for one file. Choose one file, or clear the date.");
    lines.replaceChildren();
    lines.hidden = false;
    let count = 0;
    for (const file of chosen) {
      say(outcome, `Reading ${file.name}…`, "info");
      const query = new URLSearchParams({ person: whose, name: file.name, ...(date && { date }) });
      const { imported, text } = await view.api.post(`${view.path}/sittings/import?${query}`, file)
        .catch((error) => ({ text: error.message.includes(file.name) ? error.message : `${file.name}: ${error.message}` }));
      count += Boolean(imported);
      // The words are those of the command line.
      const words = text.replace("The import failed: ", "").replace("with --date YYYY-MM-DD", "in the Date field, and import this file alone");
      lines.append(notice(words, imported ? "info" : "warn"));
    }
    files.value = day.value = "";
    if (count) view.choose(whose);
    return `${count} of ${chosen.length} imported.`;
  }
  return {
    node: folded("Import recordings",
      el("p", { class: "muted" }, "A file with the markers of an oddball or of 40 Hz sounds becomes such a run. Any other must be a rest with closed eyes. It keeps its own date unless you give another. No file is imported twice."),
      form(view, outcome, [field("Recordings", files), field("Whose recordings", name), field("Date (optional)", day)], "Import", run), outcome, lines),
    show(account) {
      if (account.person !== person) name.value = person = account.person;
    },
  };
}

function backups(view) {
  const { api, path, root } = view;
  const [file, outcome] = [el("input", { type: "file", required: true }), notice("")];
  const save = () => download(`${path}/backup`, `cogmeter-history-${today()}.sqlite3`).then(() => "The backup is in your downloads.");
  async function restore() {
    const [chosen] = file.files;
    const { text } = await api.post(`${path}/restore?${new URLSearchParams({ name: chosen.name })}`, chosen);
    return ask(root, {
      title: "Replace everybody’s history with this backup?",
      content: el("p", {}, text),
      action: "Replace the history",
      kind: "danger",
      run: async () => `The backup is restored. ${(await api.post(`${path}/restore?confirm=yes`, chosen)).text}`,
    });
  }
  return {
    node: folded("Back up and restore",
      el("p", { class: "muted" }, "A backup has everybody’s sittings and notes. It is health data and is not encrypted, so keep it in a safe place."),
      el("div", {}, button("Download a backup", () => view.change(outcome, save))),
      form(view, outcome, field("Backup to restore", file), "Restore…", restore), outcome),
  };
}

function staleAfter(view) {
  const [days, outcome] = [el("input", { type: "number", min: 1, max: 365, required: true }), notice("")];
  let stored = null;
  const save = () => view.api.post(`${view.path}/trend/stale-after${view.query()}`, { days: days.valueAsNumber }).then(() => "The number of days is saved.");
  return {
    node: folded("When to say “No recent sittings”",
      el("p", { class: "muted" }, "How many days may pass without a usable sitting before the trend warns you? The number is the same for everybody."),
      form(view, outcome, field("Days", days), "Save", save), outcome),
    show(account) {
      if (account.stale_after_days !== stored) days.value = stored = account.stale_after_days;
    },
  };
}

export function careSection(view) {
  const parts = (view.readOnly ? [allSittings] : [allSittings, importing, backups, staleAfter]).map((part) => part(view));
  return {
    node: el("section", { class: "stack care" }, !view.readOnly && el("h2", {}, "Manage the history"), parts.map((part) => part.node)),
    show: (account) => Promise.all(parts.map((part) => part.show?.(account))),
  };
}
