// The shell: the token, the headset picker, and a router for "#/<view>/<headset>?person=<name>".
import { api, headsetPath } from "./lib/api.js";
import { button, notice, say } from "./lib/components.js";
import { el } from "./lib/dom.js";
import { MessageStream } from "./lib/messages.js";
import { SOURCE_LABELS } from "./lib/estimate.js";
import { clearFailures, clearFailuresOnChange, clearUnanswered } from "./lib/failures.js";
import { ignoreRepeatedPresses } from "./lib/presses.js";
import { startTheme } from "./lib/theme.js";
import { showTokenForm, takeTokenFromAddress } from "./lib/token.js";
import { VIEWS } from "./views.js";

const POLL_MS = 2000;
const [nav, picker, source, link, main] = ["views", "headset", "source", "link", "view"].map((id) =>
  document.getElementById(id));

let ids = null;
let shown = { view: null, id: null, leave: () => {} };
let isLocked = false;
let emptySinceMs = null;

const queryOf = (view, person) => (view.ofPerson && person ? `?${new URLSearchParams({ person })}` : "");
const hashOf = (view, id, person) => (view.everyHeadset ? `#/${view.name}` : `#/${view.name}/${id}`) + queryOf(view, person);
const viewNamed = (name) => VIEWS.find((view) => view.name === name);

function askForToken() {
  if (isLocked) return;
  isLocked = link.hidden = picker.hidden = source.hidden = true;
  shown.leave();
  nav.replaceChildren();
  showTokenForm(main);
}

function drawHeader(view, id, person) {
  const offered = VIEWS.filter((each) => (each.everyHeadset ? ids.length > 1 || each === view : id && !each.standalone));
  const focused = nav.contains(document.activeElement) && document.activeElement.textContent;
  nav.replaceChildren(...offered.map((each) =>
    el("a", { href: hashOf(each, id, person), "aria-current": each === view && "page" }, each.title)));
  [...nav.children].find((each) => each.textContent === focused)?.focus();
  picker.replaceChildren(...ids.map((each) => el("option", { selected: each === id }, each)));
  picker.hidden = ids.length < 2 || Boolean(view.everyHeadset);
  document.title = `${view.title} · ${view.everyHeadset || view.standalone ? "" : `${id} · `}cogmeter`;
}

function contextFor(id, part) {
  const messages = new MessageStream(id);
  messages.on("status", (status) => say(source, SOURCE_LABELS[status.source], "info"));
  messages.on("open", () => (link.hidden = true));
  // Either the daemon or the headset has gone, and the list tells which.
  messages.on("close", refreshHeadsets);
  clearFailuresOnChange(messages);
  const mine = shown;
  const navigate = (name, to) => (location.hash = hashOf(viewNamed(name), id, mine.person) + (to ? `/${to}` : ""));
  function setPerson(person, { isStep = false } = {}) {
    if (mine !== shown || person === mine.person) return;
    mine.person = person;
    history[isStep ? "pushState" : "replaceState"](null, "", hashOf(mine.view, id, person));
    drawHeader(mine.view, id, person);
  }
  return { api, messages, navigate, part, person: () => mine.person, setPerson, headsetId: id, path: headsetPath(id) };
}

async function route() {
  const [place, query] = location.hash.split(/\?(.*)/);
  const [, name, wanted, part] = place.split("/");
  const person = new URLSearchParams(query).get("person") || null;
  const isStandalone = Boolean(viewNamed(name)?.standalone);
  document.body.classList.toggle("standalone", isStandalone);
  if (!ids || isLocked) return;
  const id = (isStandalone && wanted ? [wanted] : [wanted, shown.id, ids[0]]).find((each) => ids.includes(each));
  // Another wearer's load must never stand in for the one that the address names.
  const isAbsent = !id || (wanted && wanted !== id);
  const fallback = viewNamed(ids.length > 1 ? "overview" : "live");
  const view = isAbsent && !isStandalone ? viewNamed("overview") : (viewNamed(name) ?? fallback);
  if (!isAbsent) history.replaceState(null, "", hashOf(view, id, person));
  drawHeader(view, id, person);
  if (view === shown.view && (id === shown.id || view.everyHeadset) && person === shown.person) return;

  shown.leave();
  const mine = (shown = { view, id, person, leave: () => {} });
  const module = await import(`./views/${view.name}.js`).catch((error) => console.error(error));
  if (mine !== shown) return;
  const root = el("div", { "data-view": view.name });
  main.replaceChildren(root);
  source.hidden = true;
  if (!module) {
    root.append(el("div", { class: "stack narrow" },
      notice("This view could not be loaded. Check that cogmeter is running.", "bad"),
      button("Reload", () => location.reload())));
    return;
  }
  // The arrow keys change the picker's headset one at a time, so it keeps the focus.
  if (document.activeElement !== picker || picker.hidden) main.focus({ preventScroll: true });
  const context = view.everyHeadset || !id ? { api } : contextFor(id, part);
  mine.messages = context.messages;
  const unmount = module.mount(root, context);
  mine.leave = async () => {
    (await unmount)?.();
    context.messages?.close();
  };
}

/** Follows the daemon's list of headsets, and says when there is no connection. */
async function refreshHeadsets() {
  let found;
  try {
    const { headsets } = await api.get("/api/headsets", { signal: AbortSignal.timeout(2 * POLL_MS) });
    found = headsets.map((headset) => headset.id);
  } catch (error) {
    if (error.status === 401) askForToken();
    else if (!isLocked && !shown.messages?.connected) link.hidden = false;
    return;
  }
  clearUnanswered();
  link.hidden = !(shown.messages?.isLost && found.includes(shown.id));
  // A daemon that is starting or stopping has none for a moment, which is no reason to leave the view.
  emptySinceMs = found.length ? null : (emptySinceMs ?? performance.now());
  if (ids && !found.length && performance.now() - emptySinceMs < POLL_MS) return;
  if (ids && String(found) === String(ids)) return;
  ids = found;
  route();
}

async function poll() {
  await refreshHeadsets();
  if (!isLocked) setTimeout(poll, POLL_MS);
}

takeTokenFromAddress();
ignoreRepeatedPresses();
main.addEventListener("input", clearFailures);
startTheme(document.getElementById("theme"));
picker.addEventListener("change", () => (location.hash = hashOf(shown.view, picker.value)));
addEventListener("hashchange", () => (takeTokenFromAddress() ? location.reload() : route()));
route();
poll();
