// One home: its connection, what the hub can do with it, and the daemon's own trend view, read-only.
import { api, headsetPath } from "../lib/api.js";
import { button, notice, say } from "../lib/components.js";
import { ask } from "../lib/dialog.js";
import { el } from "../lib/dom.js";
import { mount as mountTrend } from "../views/trend.js";
import { addressOf, connectionNode } from "./list.js";

/**
 * @param {HTMLElement} root
 * @param {string} id
 * @param {string | null} person
 * @returns {import("./list.js").View}
 */
export function mountHome(root, id, person) {
  const path = `/api/homes/${encodeURIComponent(id)}`;
  const [connection, problem, outcome] = [el("div", { class: "link-state" }), notice(""), notice("")];
  const trend = el("div", { "data-view": "trend" });

  async function askForRoutine() {
    const isAsked = await ask(root, {
      title: `Ask ${id} for the routine?`,
      content: el("p", {}, "It is for the home’s usual wearer, and needs the wearer’s page to be open there."),
      action: "Ask for the routine",
      run: () => api.post(`${path}/routine`),
    });
    if (isAsked) say(outcome, "The home has accepted. Each finished part will appear in the wearer’s trend.", "info");
  }

  async function remove() {
    const isRemoved = await ask(root, {
      title: `Remove the hub’s copy of ${id}?`,
      content: el("p", {}, "This deletes everybody of this home from the hub, and cannot be undone. Nothing changes at the home. If it still shares, its history comes back as it is now."),
      action: "Remove the copy",
      kind: "danger",
      run: () => api.delete(path),
    });
    if (isRemoved) location.hash = "#/";
  }

  const routine = button("Ask for the routine…", askForRoutine);
  const actions = el("div", { class: "row", hidden: true }, routine, button("Remove the copy…", remove, "quiet"));
  root.append(
    el("section", { class: "card home-head" },
      el("div", { class: "row" }, el("h2", {}, `Home ${id}`), connection, actions), problem, outcome),
    trend);

  // The trend view loads itself when its connection opens. Here that stands for any news of the home.
  const news = new EventTarget();
  const leave = mountTrend(trend, {
    api,
    path: headsetPath(id),
    readOnly: true,
    messages: { on: news.addEventListener.bind(news) },
    navigate() {},
    person: () => person,
    setPerson(/** @type {string} */ name, { isStep = false } = {}) {
      if (name !== person) history[isStep ? "pushState" : "replaceState"](null, "", addressOf(id, (person = name)));
    },
  });
  let seen = "";

  /** @param {import("./list.js").Home[]} homes */
  function show(homes) {
    const home = homes.find((each) => each.id === id);
    if (seen === (seen = JSON.stringify(home ?? null))) return;
    actions.hidden = !home;
    trend.hidden = !home?.compared;
    routine.hidden = !home?.takes_commands;
    connection.replaceChildren(...(home ? [connectionNode(home)] : []));
    const isBehind = home?.compared && (!home.online || home.attention.includes("not_sharing"));
    const behind = isBehind ? "What has happened at this home since the time of the copy is not shown." : "";
    say(problem, home ? (home.problem ?? behind) : "The hub has no copy of this home.", "warn");
    if (home?.compared) news.dispatchEvent(new Event("open"));
  }
  return { show, leave };
}
