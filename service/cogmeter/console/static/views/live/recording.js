// Starting and stopping a recording, dropping markers, and the past recordings with their reports.
import { download, storedToken, urlOf } from "../../lib/api.js";
import { badge, button, card, notice, say } from "../../lib/components.js";
import { el, minutesAndSeconds, setText } from "../../lib/dom.js";
import { sayFailure } from "../../lib/failures.js";

const REFRESH_MS = 2000;
const SILENT_S = 2;
const OFFERED_MARKERS = 6;
const OWN_MARKERS = /^(label|calibration|oddball)\//;

const sizeOf = (bytes) => (bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`);

/** Shows in `outcome` how it went. */
async function attempt(outcome, action) {
  try {
    await action();
    say(outcome, "");
  } catch (error) {
    sayFailure(outcome, error);
  }
}

function listCard({ api, path }) {
  const [outcome, list] = [notice(""), el("ul", { "aria-label": "Recordings", hidden: true })];
  const none = el("p", { class: "muted", hidden: true });
  const rows = new Map();

  function reportControl({ name, report }, address) {
    if (report === "ready") {
      // A link cannot carry the token, so behind one the page is saved as a file.
      return storedToken()
        ? button("Save the report", () => attempt(outcome, () => download(address, name.replace(/\.xdf$/, ".report.html"))), "primary")
        : el("a", { class: "button primary", href: urlOf(address), target: "_blank" }, "Open the report");
    }
    const make = button(report === "making" ? "Making the report…" : "Make the report", async () => {
      if (report !== "making") await attempt(outcome, () => api.post(address));
      refresh();
    });
    make.setAttribute("aria-disabled", report === "making");
    return make;
  }

  function contentOf(each) {
    const address = `${path}/recordings/${encodeURIComponent(each.name)}`;
    const time = new Date(each.time).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });
    return [
      el("div", {}, el("strong", {}, time), el("small", { class: "muted" }, `${each.name} · ${sizeOf(each.bytes)}`)),
      el("div", { class: "row" },
        reportControl(each, `${address}/report`),
        button("Download", () => attempt(outcome, () => download(address, each.name)))),
      notice(each.report_failure, "bad"),
    ];
  }

  /** Only a row that has changed is drawn again, and it keeps the keyboard's focus. */
  function rowOf(each) {
    const row = rows.get(each.name) ?? { node: el("li", { class: "row spread" }) };
    rows.set(each.name, row);
    if (row.shown !== JSON.stringify(each)) {
      const hadFocus = row.node.contains(document.activeElement);
      row.shown = JSON.stringify(each);
      row.node.replaceChildren(...contentOf(each));
      if (hadFocus) row.node.querySelector(".button")?.focus();
    }
    return row.node;
  }

  async function refresh() {
    // The shell reports a lost connection.
    const answer = await api.get(`${path}/recordings`).catch(() => null);
    if (!answer) return;
    const nodes = answer.recordings.map(rowOf);
    if (nodes.length !== list.children.length || nodes.some((node, index) => node !== list.children[index])) {
      list.replaceChildren(...nodes);
    }
    [list.hidden, none.hidden] = [!nodes.length, nodes.length > 0];
  }

  function showRunning(isOn) {
    setText(none, isOn
      ? "The recording appears here when you stop it."
      : "Nothing has been recorded. A recording holds the EEG, the markers and the estimates.");
  }

  showRunning(false);
  return { node: card("Recordings", list, none, outcome), refresh, showRunning };
}

export function recordingCards(context) {
  const { api, messages, path } = context;
  const [state, outcome, failure, past] = [badge("Off"), notice(""), notice(""), listCard(context)];
  const text = el("input", { "aria-label": "Marker", placeholder: "The next condition", required: true, maxlength: 200 });
  const again = el("div", { class: "row again", role: "group", "aria-label": "Mark again", hidden: true });
  const split = notice("");
  let isOn = false;
  const toggle = button("Start recording", () => attempt(outcome, async () => {
    const answer = await (isOn ? api.delete(`${path}/recording`) : api.post(`${path}/recording`));
    show(answer);
    past.refresh();
    if (answer.recorded?.length === 0) throw new Error("No signal came, so nothing was recorded. Connect the amplifier, and start again.");
  }));

  function show({ recording }) {
    isOn = Boolean(recording);
    past.showRunning(isOn);
    setText(toggle, isOn ? "Stop recording" : "Start recording");
    toggle.classList.toggle("danger", isOn);
    if (recording?.failure) say(state, "Stopped", "bad");
    else if (!isOn) say(state, "Off");
    else if (recording.silent_s === null) say(state, "Waiting for signal", "warn");
    else if (recording.silent_s > SILENT_S) say(state, `No signal · ${minutesAndSeconds(recording.signal_s)} saved`, "warn");
    else say(state, `Recording ${minutesAndSeconds(recording.signal_s)}`, "good");
    // It stays after the stop, beside the list of files.
    if (recording) say(split, recording.split && `The recording was split, because ${recording.split}. Each of its ${recording.files.length} files has its own report.`, "warn");
    say(failure, recording?.failure && `Writing has stopped: ${recording.failure}. What was written is kept.`, "bad");
  }

  /** Buttons for the names used lately. They keep their places, so that the next block is one press. */
  function offerMarkers(names) {
    for (const name of new Set(names)) {
      if (OWN_MARKERS.test(name) || [...again.children].some((each) => each.textContent === name)) continue;
      again.append(button(name, () => attempt(outcome, () => mark(name))));
      if (again.children.length > OFFERED_MARKERS) again.firstChild.remove();
      again.hidden = false;
    }
  }

  const mark = (name) => api.post(`${path}/markers`, { text: name });

  function submit(event) {
    event.preventDefault();
    const name = text.value.trim();
    if (!name) return;
    text.value = "";
    text.blur(); // The keys of the labels work only outside a field.
    attempt(outcome, async () => {
      await mark(name).catch((error) => {
        text.value ||= name;
        throw error;
      });
      offerMarkers([name]);
    });
  }

  const node = el("div", { class: "lead recording" },
    card(null,
      el("div", { class: "row spread" }, el("h2", {}, "Record and mark"), state), toggle, failure, split,
      el("form", { onsubmit: submit }, text, el("button", { class: "button" }, "Mark")), again, outcome),
    past.node);
  messages.on("status", show);
  messages.on("close", () => isOn && say(state, "Not known", "warn"));
  messages.on("open", past.refresh);
  const timer = setInterval(past.refresh, REFRESH_MS);
  return { node, offerMarkers, destroy: () => clearInterval(timer) };
}
