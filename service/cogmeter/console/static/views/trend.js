// One person's indicators against their own range. The daemon compares them, and supplies the words.
import { download } from "../lib/api.js";
import { button, card, notice, say } from "../lib/components.js";
import { ask } from "../lib/dialog.js";
import { el, loadStyle } from "../lib/dom.js";
import { sayFailure } from "../lib/failures.js";
import { isSamePerson } from "../lib/person.js";
import { careSection, notesCard, today } from "./trend/care.js";
import { evokedSection, indicatorCard, legend } from "./trend/charts.js";
import { sittingList } from "./trend/sittings.js";

await loadStyle(new URL("trend.css", import.meta.url));

// Any other state needs attention.
const TONES = { steady: "good", learning: "info", empty: "info" };
// A page that is left open must not stay green after the sittings have stopped.
const RELOAD_MS = 10 * 60000;
const RETRY_MS = 5000;
const SLOWING = "When the brain’s rhythms become slower, the ratio, delta and theta go up, and the other three go down.";

const listCard = (title, lines) => lines.length > 0 && card(title,
  el("dl", {}, lines.map(({ period, text }) => [el("dt", {}, period), el("dd", {}, text)])));

const attentionCard = (title, ...children) => el("section", { class: "card attention" }, el("h2", {}, title), children);

const findingCard = ({ state, level, stale, headline, recency, detail, caveat }, navigate, readOnly) =>
  el("section", { class: `card finding ${TONES[state] ?? "warn"} ${level ?? ""}` },
    el("h2", {}, headline),
    el("p", { class: "recency" }, recency),
    el("p", {}, detail),
    el("p", { class: "muted" }, caveat),
    (stale || state === "empty") && !readOnly && el("div", {}, button("Take a sitting", () => navigate("sitting"), "primary")));

function chartNodes({ indicators, evoked, stale }) {
  const charts = [...indicators, ...evoked.flatMap((each) => each.indicators)].map((each) => each.chart).filter(Boolean);
  if (!indicators.length) return charts.length ? [legend(charts)] : [];
  return [el("p", { class: "muted small" }, SLOWING), legend(charts), el("div", { class: "indicators" }, indicators.map((each) => indicatorCard(each, stale)))];
}

function pickerOption({ name, stale, held }, person) {
  const warning = stale ? ": no recent sittings" : held ? `: ${held} to confirm` : "";
  return el("option", { value: name, selected: name === person }, name === person ? name : name + warning);
}

const nothingStored = (person, navigate, readOnly) => el("section", { class: "card finding info" },
  el("h2", {}, "No sittings"),
  el("p", {}, "Nothing is stored about ", el("bdi", {}, person), "."),
  !readOnly && el("div", {}, button("Take a sitting", () => navigate("sitting"), "primary")));

/** The hub shows this view `readOnly`, since a history is changed only at its home. */
export function mount(root, { api, messages, navigate, path, person: named, setPerson, readOnly = false }) {
  let person = named();
  let [names, loads, drawn] = [[], 0, null];
  const page = el("div", { class: "stack trend" });
  const query = () => (person ? `?${new URLSearchParams({ person })}` : "");
  /** What the parts of this view may use. */
  const view = { api, path, query, change, root: page, names: () => names, choose, readOnly };

  const [title, extent] = [el("h1", {}, "Trend"), el("p", { class: "muted" })];
  const [problem, simulated] = [notice("", "bad"), notice("")];
  const [verdict, charts, lists] = [el("div", { class: "stack" }), el("div", { class: "stack" }), el("div", { class: "columns" })];
  const [held, notes, care] = [sittingList(view, { perPage: 3, without: ["delete"] }), notesCard(view), careSection(view)];
  const body = el("div", { class: "stack", hidden: true }, simulated, verdict, held.outcome, charts, notes.node, lists);
  const absent = el("div", { hidden: true });
  const picker = el("select", { "aria-label": "Person", hidden: true, onchange: pick });
  const saver = (text, route, extension, kind) => button(text, () =>
    download(`${path}/trend/${route}${query()}`, `cogmeter ${person} ${today()}.${extension}`)
      .then(() => say(problem, ""), (error) => sayFailure(problem, error)), kind);
  const savers = [saver("Save the report", "report", "html", "primary"), saver("Export CSV", "export", "csv")];
  for (const each of [...savers, care.node]) each.hidden = true;
  page.append(
    el("div", { class: "row spread head" }, el("div", { class: "whose" }, title, extent), el("div", { class: "row" }, picker, savers)),
    problem, absent, body, care.node);
  root.append(page);

  const clearOutcomes = () => page.querySelectorAll(".outcome").forEach((each) => say(each, ""));

  /** A half-typed note is about the person who was shown. */
  function choose(name) {
    if (!isSamePerson(name, person ?? "")) notes.node.querySelector("form")?.reset();
    setPerson((person = name), { isStep: true });
  }

  function pick() {
    clearOutcomes();
    choose(picker.value);
    load();
  }

  /** Runs a change, and shows in `outcome` the words that it gives. False if it failed or was cancelled. */
  async function change(outcome, run) {
    clearOutcomes();
    outcome.classList.add("outcome");
    outcome.tabIndex = -1;
    try {
      const words = await run();
      if (!words) return false;
      await load();
      say(outcome, words, "info");
      if (!page.contains(document.activeElement)) outcome.focus(); // Its button has gone.
      return true;
    } catch (error) {
      sayFailure(outcome, error);
      return false;
    }
  }

  const dismiss = ({ id, text }) => change(held.outcome, () => ask(page, {
    title: "Dismiss this warning?",
    content: el("p", {}, text, " It will no longer be shown here or in the report. Tell a clinician about it first."),
    action: "Dismiss the warning",
    run: () => api.post(`${path}/trend/dismiss${query()}`, { id }).then(() => "The warning is dismissed."),
  }));

  function draw(account) {
    extent.replaceChildren(account.extent);
    say(simulated, account.simulated, "info");
    held.show(account.held?.sittings.toReversed() ?? [], person);
    verdict.replaceChildren(findingCard(account, navigate, readOnly),
      ...account.earlier_flags.map((flag) => attentionCard(flag.kind === "rest" ? "A warning from an earlier device" : "A warning from earlier runs of sounds",
        el("p", {}, flag.text), !readOnly && el("div", {}, button("Dismiss", () => dismiss(flag))))),
      ...(account.held ? [attentionCard(["Was this ", el("bdi", {}, person), "?"], el("p", {}, account.held.text), held.node)] : []));
    charts.replaceChildren(...chartNodes(account), ...account.evoked.map(evokedSection));
    charts.hidden = !charts.children.length;
    notes.show(account);
    lists.replaceChildren(...[listCard("Devices", account.devices), listCard("Latest responses to stimuli", account.responses)].filter(Boolean));
  }

  async function load() {
    const mine = ++loads;
    try {
      const { sitters } = await api.get(`${path}/sitters`);
      if (mine !== loads) return;
      names = sitters.map((each) => each.name);
      const isKnown = (name) => names.some((each) => isSamePerson(each, name));
      // Somebody who has nothing stored, or no longer, must not turn into somebody else.
      let account = await api.get(`${path}/trend${query()}`).catch((error) => {
        if (error.status !== 404 || !person || isKnown(person)) throw error;
      });
      if (!person && !isKnown(account.person) && names.length) {
        account = await api.get(`${path}/trend?${new URLSearchParams({ person: names[0] })}`);
      }
      if (mine !== loads) return;
      setPerson((person = account?.person ?? person));
      say(problem, "");
      title.replaceChildren(names.length || !account ? person : "Trend");
      picker.replaceChildren(...[...sitters, ...(isKnown(person) ? [] : [{ name: person }])].map((each) => pickerOption(each, person)));
      picker.hidden = picker.length < 2;
      for (const each of savers) each.hidden = !isKnown(person);
      body.hidden = care.node.hidden = !account;
      absent.hidden = Boolean(account);
      if (!account) {
        drawn = null;
        extent.replaceChildren();
        return absent.replaceChildren(nothingStored(person, navigate, readOnly));
      }
      body.classList.remove("stale");
      // Drawing the same again would take the focus away.
      if (drawn !== (drawn = JSON.stringify(account))) draw(account);
      await care.show(account);
    } catch (error) {
      if (mine !== loads) return;
      // One person's charts must not stand under another's name. A restore may be the remedy.
      [body.hidden, care.node.hidden] = [true, false];
      say(problem, error.message, "bad");
      setTimeout(() => mine === loads && load(), RETRY_MS);
    }
  }

  const timer = setInterval(load, RELOAD_MS);
  messages.on("rest", load);
  // The messages of a run come before it is stored.
  let runsStored = messages.status?.runs_stored;
  messages.on("status", ({ runs_stored: now }) => {
    if (now && now !== runsStored) load();
    runsStored = now;
  });
  messages.on("open", load);
  messages.on("close", () => body.classList.add("stale"));
  return () => {
    clearInterval(timer);
    loads++;
  };
}
