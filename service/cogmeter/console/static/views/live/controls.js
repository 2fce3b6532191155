// The baseline and the model, and the commands that change them.
import { badge, button, card, notice, progress, say } from "../../lib/components.js";
import { el, setText } from "../../lib/dom.js";
import { isTracked } from "../../lib/estimate.js";
import { sayFailure } from "../../lib/failures.js";

const FIXED = "The load is measured against the baseline.";
const IMPORTED = "This network does not measure the load against the baseline, which serves only to clean the signal.";
const TRACKED = "The load is measured from a zero point that starts at the baseline, and is then tracked. Drift is how far it has moved, where 1 is the distance from low to high.";

export function controlsCard({ api, messages, path }) {
  const [bar, state, outcome] = [progress("Baseline"), badge("Waiting"), notice("")];
  const meaning = el("p", { class: "muted small" });
  const choice = el("select", { "aria-label": "Model to use", onchange: () => (use.disabled = !choice.value) });
  const use = button("Use", () => command("model", { model: choice.value }, describeSwitch));
  const retake = button("Retake baseline", () => ask(true));
  const cancel = button("Cancel", () => ask(false), "quiet");
  const question = el("div", { class: "row", hidden: true },
    el("p", {}, "This discards the baseline. The wearer should rest with eyes open."),
    button("Retake now", () => {
      ask(false);
      command("baseline", {}, () => "");
    }, "primary"),
    cancel);

  function ask(isAsking) {
    [question.hidden, retake.hidden] = [!isAsking, isAsking];
    (isAsking ? cancel : retake).focus();
  }

  let switched = null;
  // Another page, or a calibration, may change the model again.
  messages.on("status", ({ t, models }) => {
    if (!(t > switched?.t) || models.some(({ name }) => name === switched.name)) return;
    if (outcome.matches(".good")) say(outcome, "");
    switched = null;
  });

  function describeSwitch({ t, models, wearer }) {
    switched = { t, name: models.at(-1).name };
    const goesOn = models.at(-1).name.endsWith("-learnt") && !choice.value.includes("-learnt");
    return `Now using ${choice.selectedOptions[0].text}${goesOn ? `, with what it has learnt from ${wearer}` : ""}.`;
  }

  async function command(name, body, done) {
    try {
      say(outcome, done(await api.post(`${path}/${name}`, body)), "good");
    } catch (error) {
      sayFailure(outcome, error);
    }
  }

  function showBaseline(estimate) {
    const { baseline, state: signal } = estimate;
    const untracked = messages.status.imported_models.includes(estimate.model) ? IMPORTED : FIXED;
    setText(meaning, isTracked(messages.status, estimate) ? TRACKED : untracked);
    bar.value = baseline;
    const leftS = Math.ceil((1 - baseline) * messages.status.baseline_seconds);
    if (baseline >= 1) say(state, "Complete", "good");
    else if (signal === "ok") say(state, `${leftS} s to go`, "info");
    else say(state, "Waiting for usable signal", "warn");
  }

  messages.on("open", async () => {
    const { models, labels } = await api.get(`${path}/models`).catch(() => ({ models: [] }));
    choice.replaceChildren(el("option", { value: "" }, "Switch model…"),
      ...models.map((name) => el("option", { value: name }, labels[name] ?? name)));
    use.disabled = true;
  });
  const node = card(null,
    el("div", { class: "row spread" }, el("h2", {}, "Baseline"), state), bar,
    meaning, retake, question,
    el("div", { class: "switch" }, choice, use), outcome);
  return { node, showBaseline };
}
