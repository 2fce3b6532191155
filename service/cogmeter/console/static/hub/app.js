// The hub's shell: "#/" is the list, and "#/trend/<home>?person=<name>" is one home.
import { api, ApiError } from "../lib/api.js";
import { say } from "../lib/components.js";
import { el } from "../lib/dom.js";
import { ignoreRepeatedPresses } from "../lib/presses.js";
import { startTheme } from "../lib/theme.js";
import { showTokenForm, takeTokenFromAddress } from "../lib/token.js";
import { mountHome } from "./home.js";
import { mountList } from "./list.js";

const POLL_MS = 2000;
const [main, link, all, theme] = ["view", "link", "all", "theme"].map((id) => /** @type {HTMLElement} */ (document.getElementById(id)));

/** @type {import("./list.js").View | null} */
let view = null;
/** @type {import("./list.js").Home[] | null} */
let homes = null;
let isLocked = false;

function route() {
  if (isLocked) return;
  const [place, query] = location.hash.split(/\?(.*)/);
  const id = place.split("/")[2];
  const root = el("div", {});
  view?.leave();
  main.replaceChildren(root);
  view = id ? mountHome(root, id, new URLSearchParams(query).get("person")) : mountList(root);
  document.title = `${id ?? "Homes"} · cogmeter hub`;
  all.ariaCurrent = id ? null : "page";
  main.focus({ preventScroll: true });
  if (id) scrollTo(0, 0);
  if (homes) view.show(homes);
}

async function poll() {
  try {
    const answer = await api.get("/api/homes", { signal: AbortSignal.timeout(5 * POLL_MS) });
    const noBroker = `The hub is not connected to its broker, so nothing new arrives. ${answer.broker_failure ?? ""}`;
    const full = answer.is_full ? "The hub is full, and further homes are left out. Remove the copies of homes that have left." : "";
    say(link, answer.broker_connected ? full : noBroker, "bad");
    main.classList.remove("stale");
    view?.show((homes = answer.homes));
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    if (error.status === 401) {
      isLocked = link.hidden = true;
      view?.leave();
      return showTokenForm(main);
    }
    say(link, "No connection to the hub. What you see is out of date. Trying again…", "bad");
    main.classList.add("stale");
  }
  setTimeout(poll, POLL_MS);
}

takeTokenFromAddress();
ignoreRepeatedPresses();
startTheme(theme);
addEventListener("hashchange", () => (takeTokenFromAddress() ? location.reload() : route()));
route();
poll();
