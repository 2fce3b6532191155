// From a recorded oddball run to a live ERP model.
import { button, card, notice, say } from "../lib/components.js";
import { el, sentence, setText } from "../lib/dom.js";
import { VERDICT_TONES } from "../lib/estimate.js";
import { sayFailure } from "../lib/failures.js";

const TRAINING = "Training. This can take a few minutes…";
const UNTRUSTED = "Its averaged response is still right, but do not act on its probabilities.";

function commandRow({ purpose, command }) {
  // Word by word, so that a line does not break inside an option.
  const words = command.split(" ").flatMap((word) => [" ", el("span", {}, word)]);
  const code = el("code", {}, words.slice(1));
  const copy = button("Copy", async () => {
    // Selected as well, since a page served without TLS has no clipboard.
    getSelection().selectAllChildren(code);
    const written = await navigator.clipboard?.writeText(command).then(() => true, () => false);
    copy.textContent = written ? "Copied" : "Selected";
  });
  return el("div", { class: "field" }, el("span", {}, purpose), el("div", { class: "command" }, code, copy));
}

function verdictText({ outcome, reason, advice, balanced_accuracy: share }) {
  const figure = share === null ? "" : `: ${Math.round(100 * share)}% right on blocks left out of training, where guessing gets 50%`;
  return [`${sentence(outcome)}${figure}.`, reason, advice, outcome !== "works" && UNTRUSTED].filter(Boolean).join(" ");
}

function modelRow(run, { name, purpose }, { api, path }, refresh) {
  const [verdict, state, outcome] = [notice(""), notice(""), notice("")];
  let trained = null;

  async function train() {
    say(state, TRAINING, "info");
    // It outlasts the usual timeout; the daemon has its own.
    await api.post(`${path}/stimuli/training`, { run, manifest: name }, { signal: null }).catch((error) => {
      if (!error.status) throw error; // The run itself tells why its training failed.
    });
  }

  // One button that is never disabled, so that it keeps the focus.
  const action = button("Train", async () => {
    say(outcome, "");
    await (trained ? api.post(`${path}/model`, { model: trained.model }) : train()).catch((error) => sayFailure(outcome, error));
    await refresh();
  });
  action.dataset.focus = "";

  function update({ training, is_training: isTraining, failure, is_live: isLive }) {
    trained = training;
    setText(action, trained ? "Use this model" : "Train");
    say(verdict, trained && verdictText(trained.result), VERDICT_TONES[trained?.result.outcome]);
    if (isTraining) say(state, TRAINING, "info");
    else if (failure) say(state, failure, "bad");
    else say(state, isLive ? "The model is live. Play another run to see the averaged response." : "", "good");
  }

  const node = el("div", { class: "stack model", role: "group", "aria-label": purpose },
    el("div", { class: "row spread" }, el("strong", {}, purpose), action), verdict, state, outcome);
  return { node, update };
}

function runCard({ run, began, subject, folder, manifests, fault }, context, refresh) {
  const rows = manifests.map((manifest) => modelRow(run, manifest, context, refresh));
  const time = new Date(began).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  const node = card(["Train a model from the run of ", el("bdi", {}, subject), `, ${time}`],
    fault && notice(`The recording is incomplete: ${fault}.`, "warn"),
    manifests.length
      ? [rows.map((row) => row.node),
        el("details", {}, el("summary", {}, "Or run a command on cogmeter’s computer"),
          el("div", { class: "stack" }, manifests.map(commandRow)))]
      : el("p", {}, fault
        ? "What is left is not enough to train on. Correct this, and record another run."
        : "The recording holds too few targets to train on. Let a run go to its end."),
    el("p", { class: "muted small" }, "The recording is in ", el("code", {}, folder)));
  return { node, update: (now) => rows.forEach((row, index) => row.update(now.manifests[index])) };
}

/** The daemon keeps the runs, and knows which model is live. `showOne` and `showAll` give the same node. */
export function recordedRuns(context) {
  const { api, messages, path } = context;
  const node = el("div", { class: "stack runs" });
  const cards = new Map();
  let [only, asked, answered] = [null, 0, 0];

  function draw(runs) {
    const nodes = runs.map((each) => {
      if (!cards.has(each.folder)) cards.set(each.folder, runCard(each, context, refresh));
      cards.get(each.folder).update(each);
      return cards.get(each.folder).node;
    });
    if (nodes.length !== node.children.length || nodes.some((each, index) => each !== node.children[index])) {
      node.replaceChildren(...nodes);
    }
    node.hidden = !nodes.length;
  }

  async function refresh() {
    const mine = ++asked;
    // The shell reports a lost connection.
    const answer = await api.get(`${path}/stimuli/runs`).catch(() => null);
    if (!answer || mine < answered) return;
    answered = mine;
    draw(answer.runs.filter((each) => (only ? each.run === only : each.manifests.length)));
  }

  function showOne(recording) {
    [only, answered] = [recording.run, ++asked];
    draw([recording]);
    return node;
  }

  function showAll() {
    only = null;
    refresh();
    return node;
  }

  messages.on("status", () => node.isConnected && refresh());
  return { showOne, showAll };
}
