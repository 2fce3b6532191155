// The list of homes. The hub puts them in order, and supplies each person's words.
import { download } from "../lib/api.js";
import { badge, button, card, notice, say } from "../lib/components.js";
import { el, setText } from "../lib/dom.js";
import { sayFailure } from "../lib/failures.js";

/**
 * @typedef {object} Person
 * @property {string} name
 * @property {string} state
 * @property {string | null} level
 * @property {string} headline
 * @property {string} recency
 * @property {number} held
 * @property {boolean} simulated
 * @property {boolean} past_visitor
 *
 * @typedef {object} Home
 * @property {string} id
 * @property {string[]} attention
 * @property {boolean | null} online
 * @property {boolean} copying
 * @property {string | null} compared
 * @property {string | null} problem
 * @property {boolean} takes_commands
 * @property {Person[] | null} people
 *
 * @typedef {{ show: (homes: Home[]) => void, leave: () => void }} View
 */

/** @type {Record<string, string>} */
const TONES = { steady: "good", learning: "info" };
const WHEN = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium", timeStyle: "short" });

/**
 * @param {string} id
 * @param {string} [person]
 */
export const addressOf = (id, person) => `#/trend/${id}${person ? `?${new URLSearchParams({ person })}` : ""}`;

/**
 * @param {Home} home
 * @returns {[string, string]} Words and their tone.
 */
function connectionOf({ online, copying, attention }) {
  if (online === null) return ["Connection not known", ""];
  if (!online) return ["Offline", "warn"];
  if (attention.includes("not_sharing")) return ["Online, but not sharing", "warn"];
  if (attention.includes("not_copied")) return ["Online, but not all copied", "warn"];
  return [copying ? "Copying…" : "Online", ""];
}

/** @param {Home} home */
export const connectionNode = (home) => el("div", { class: "connection" },
  badge(...connectionOf(home)),
  el("p", { class: "muted small" }, home.compared ? `Copy as of ${WHEN.format(new Date(home.compared))}` : "No copy yet"));

/**
 * @param {Home} home
 * @param {Person} person
 */
function personNode(home, { name, state, level, headline, recency, held, simulated, past_visitor: isPastVisitor }) {
  // Green speaks of today, and a copy that is behind may lack what would end it.
  const isBehind = !home.online || home.attention.some((why) => why.startsWith("not_"));
  const tone = level === "lasting" ? "bad" : isBehind && state === "steady" ? "" : (TONES[state] ?? "warn");
  return el("div", { class: "person" },
    el("a", { href: addressOf(home.id, name) }, el("bdi", {}, name)),
    el("div", { class: "row" }, isPastVisitor ? badge("A past visitor") : badge(headline, tone), held > 0 && badge(`${held} held`, "warn"), simulated && badge("Simulated")),
    el("p", { class: "muted small" }, recency));
}

/** @param {Home} home */
function homeNode(home) {
  const instead = !home.people ? "Checking the trends…" : home.compared ? "Nobody has a history yet." : "";
  return el("li", { "data-home": home.id },
    el("h3", {}, el("a", { href: addressOf(home.id) }, home.id)),
    el("div", { class: "stack" }, home.people?.length ? home.people.map((each) => personNode(home, each)) : el("p", { class: "muted" }, instead)),
    connectionNode(home),
    home.problem && notice(home.problem, "warn"));
}

/**
 * @param {string} title
 * @param {Home[]} homes
 */
const group = (title, homes) => (homes.length ? [card(`${title} (${homes.length})`, el("ul", { class: "homes" }, homes.map(homeNode)))] : []);

/**
 * @param {HTMLElement} root
 * @returns {View}
 */
export function mountList(root) {
  const [groups, count, problem] = [el("div", { class: "stack" }), el("p", { class: "muted" }), notice("")];
  const search = el("input", { type: "search", placeholder: "Home or person", "aria-label": "Find a home or a person", oninput: draw });
  const save = button("Export everybody as CSV", () =>
    download("/api/export", `cogmeter homes ${new Date().toLocaleDateString("sv")}.csv`)
      .then(() => say(problem, ""), (error) => sayFailure(problem, error)));
  const tools = el("div", { class: "row", hidden: true }, search, save);
  root.append(el("div", { class: "stack" },
    el("div", { class: "row spread" }, el("div", {}, el("h1", {}, "Homes"), count), tools), problem, groups));
  /** @type {Home[]} */
  let homes = [];
  let drawn = "";

  function draw() {
    const wanted = search.value.trim().toLowerCase();
    const found = homes.filter(({ id, people }) => [id, ...(people ?? []).map((each) => each.name)].some((each) => each.toLowerCase().includes(wanted)));
    const calm = found.filter((home) => !home.attention.length);
    const isKnown = (/** @type {Home} */ home) => Boolean(home.people && home.online && home.compared);
    tools.hidden = !homes.length;
    setText(count, homes.length ? `${wanted ? `${found.length} of ` : ""}${homes.length} ${homes.length === 1 ? "home" : "homes"}. Choose a person to see their trend and report.` : "");
    if (drawn === (drawn = JSON.stringify([found, homes.length]))) return;
    const focused = groups.contains(document.activeElement) && document.activeElement?.getAttribute("href");
    groups.replaceChildren(
      ...group("Need attention", found.filter((home) => home.attention.length)),
      ...group("Not known yet", calm.filter((home) => !isKnown(home))),
      ...group("Nothing to do", calm.filter(isKnown)));
    if (!homes.length) {
      groups.append(card("No home shares its history yet",
        el("p", {}, "At each home, add ", el("code", {}, "--share-history"), " to ", el("code", {}, "cogmeter run"),
          ", with an ", el("code", {}, "--id"), " of its own and this hub’s broker. It then appears here.")));
    }
    [...groups.querySelectorAll("a")].find((each) => each.getAttribute("href") === focused)?.focus({ preventScroll: true });
  }

  return { show: (newest) => ((homes = newest), draw()), leave() {} };
}
