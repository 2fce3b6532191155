// The steps during and after a run.
import { button, card, notice, progress } from "../lib/components.js";
import { el, sentence } from "../lib/dom.js";
import { afterSecondTap } from "../lib/presses.js";

// By then a click train and its response are over.
const BETWEEN_SOUNDS_MS = 900;

function focused(node) {
  node.dataset.focus = "";
  return node;
}

/** Nothing on it changes with a sound, or the EEG would hold a response to the screen too. */
export function listeningStep(plan, stop) {
  const isOddball = plan.some((step) => step.block);
  const task = isOddball ? "Count the sounds from the right." : "Sit still and listen.";
  const title = el("h2", {}, "Get ready");
  const hint = el("p", {}, `${task} Keep looking at the cross.`);
  const bar = progress("Progress of the run");
  const tally = { sounds: 0, blocks: [] };

  function follow(step) {
    if (step.block) {
      const { index, blocks, condition } = step.block;
      tally.blocks.push({ condition, targets: 0 });
      title.textContent = `Block ${index + 1} of ${blocks}: ${condition}`;
      hint.textContent = `${task} Keep looking at the cross.`;
    } else if (step.rest) {
      title.textContent = "Rest";
      hint.textContent = `From the right: ${tally.blocks.at(-1).targets}. The next block starts soon.`;
    } else if (step.sound) {
      tally.sounds += 1;
      if (step.marker === "target") tally.blocks.at(-1).targets += 1;
    }
    const advance = () => {
      bar.value = step.atS / plan.at(-1).atS;
      if (!isOddball) title.textContent = "40 Hz click trains";
    };
    if (!step.sound) advance();
    else if (!isOddball) setTimeout(advance, BETWEEN_SOUNDS_MS);
  }

  const node = el("section", { class: "card listening" },
    el("div", { role: "status" }, title, hint),
    el("div", { class: "cross", "aria-hidden": "true" }, "+"),
    bar,
    focused(afterSecondTap(button("Stop", stop, "danger"))),
    el("p", { class: "muted small" }, "Or press Esc."));
  return { node, follow, tally };
}

export function resultStep({ completed, error, clockS, sounds, blocks, scoredKind }, again, runs, context) {
  const facts = [
    ["Sounds played", String(sounds)],
    ...blocks.map(({ condition, targets }, index) =>
      [`Block ${index + 1}`, `${sentence(condition)}, ${targets} from the right`]),
    ...(clockS ? [["Clock error", `At most ${(clockS * 1000).toFixed(1)} ms, plus the headphones’ delay`]] : []),
  ];
  return el("div", { class: "stack" },
    card(completed ? "The run is complete" : "The run was stopped",
      error && notice(error, "bad"),
      el("dl", { class: "facts" }, facts.map(([name, value]) => [el("dt", {}, name), el("dd", {}, value)]))),
    runs,
    el("div", { class: "row" },
      scoredKind && focused(button("See the response", () => context.navigate("live", scoredKind), "primary")),
      focused(button("Another run", again))));
}
