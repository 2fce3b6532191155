// Every headset on one page. One request a second serves any number of them.
import { badge, notice, say } from "../lib/components.js";
import { el, loadStyle, setText } from "../lib/dom.js";
import { clashWarning, loadDisplay, describeDrift, describeLoad, SOURCE_LABELS, trustDisplay } from "../lib/estimate.js";
import { describeRecord } from "../lib/evidence.js";

await loadStyle(new URL("overview.css", import.meta.url));

const POLL_MS = 1000;

function tileFor(id) {
  const [display, source, broker, clash] = [loadDisplay(), badge(""), badge(""), notice("")];
  const [reason, stream] = [el("p", { class: "reason" }), el("p", { class: "muted small" })];
  const trust = trustDisplay();
  const node = el("a", { class: "card tile", href: `#/live/${id}` },
    el("h2", {}, id), display.node,
    el("div", { class: "stack" }, reason, trust.node, clash, el("div", { class: "row" }, source, broker), stream));

  function show(status, sinceS) {
    const estimate = status.latest.workload;
    const readout = describeLoad(estimate, sinceS + Math.max(status.silent_s, status.t - estimate?.t));
    display.show(readout);
    const evidence = status.labels[estimate?.model];
    trust.show(estimate, evidence?.blocks ? `${describeRecord(evidence)}.` : "");
    setText(reason, status.unlabelled_channels ? "Its stream needs a montage." : readout.reason);
    const name = status.stream ?? (status.unlabelled_channels ? "" : "No stream");
    setText(stream, [name, evidence?.grade_borders && "Three grades", status.demand?.is_labelling && "Labelled by its demand", describeDrift(status, estimate, readout)].filter(Boolean).join(" · "));
    say(clash, clashWarning(status), "warn");
    say(source, SOURCE_LABELS[status.source], "info");
    say(broker, status.broker_connected ? "" : "Broker not connected", "bad");
  }
  return { node, show };
}

export function mount(root, { api }) {
  const grid = el("div", { class: "tiles" });
  const absent = notice("");
  const list = el("div", { class: "stack", hidden: true }, el("h1", {}, "Headsets"), absent, grid);
  const waiting = el("section", { class: "card narrow waiting", role: "status", hidden: true },
    el("h1", {}, "Waiting for a headset"),
    el("p", {}, "Switch on the amplifier and start its LSL program. It will appear here by itself."),
    el("p", { class: "muted small" }, "If it does not, ", el("code", {}, "cogmeter streams"), " lists what cogmeter’s computer can see."));
  root.append(list, waiting);
  const tiles = new Map();
  let [statuses, fetchedMs, isFetching] = [null, 0, false];

  function draw() {
    if (!statuses) return;
    const ids = statuses.map((status) => status.id);
    [list.hidden, waiting.hidden] = [!ids.length, ids.length > 0];
    // One by one, so that the other tiles keep their order and the focus.
    for (const [id, tile] of tiles) {
      if (ids.includes(id)) continue;
      tile.node.remove();
      tiles.delete(id);
    }
    for (const id of ids.filter((each) => !tiles.has(each))) {
      tiles.set(id, tileFor(id));
      grid.append(tiles.get(id).node);
    }
    for (const status of statuses) tiles.get(status.id).show(status, (performance.now() - fetchedMs) / 1000);
    const wanted = location.hash.split("/")[2];
    say(absent, wanted && !ids.includes(wanted) ? `There is no headset “${wanted}” here now. This page will show it when it connects.` : "", "warn");
  }

  async function refresh() {
    draw();
    if (isFetching) return;
    isFetching = true;
    // After a failure the old figures age, and `draw` says so.
    const answer = await api.get("/api/headsets").catch(() => null);
    isFetching = false;
    if (answer) [statuses, fetchedMs] = [answer.headsets, performance.now()];
    draw();
  }

  const timer = setInterval(refresh, POLL_MS);
  refresh();
  return () => clearInterval(timer);
}
