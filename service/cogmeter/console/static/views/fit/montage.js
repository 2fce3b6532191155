// Names an amplifier's channels. It opens by itself when the stream has no labels.
import { field, notice, say } from "../../lib/components.js";
import { el, setText } from "../../lib/dom.js";
import { sayFailure } from "../../lib/failures.js";
import { oneAtATime } from "../../lib/presses.js";

export function montageForm({ api, path }) {
  const input = el("input", { required: true, placeholder: "Fz, C3, Cz, C4, Pz", spellcheck: "false", autocapitalize: "off" });
  const layouts = el("select", { onchange: () => (input.value = layouts.value) }, el("option", { value: "" }, "None"));
  function showLayout() {
    layouts.value = input.value;
    layouts.selectedIndex = Math.max(layouts.selectedIndex, 0);
  }
  input.addEventListener("input", showLayout);
  api.get("/api/layouts").then((answer) => {
    layouts.append(
      ...Object.entries(answer.layouts).map(([name, electrodes]) =>
        el("option", { value: electrodes.join(",") }, `${name}, ${electrodes.length} channels`)),
      ...Object.entries(answer.standard_caps).map(([name, maker]) => el("option", { value: name }, `${name} (${maker})`)));
    showLayout();
  }, () => {}); // They can still be typed.
  let inForce = null;
  const about = el("p");
  const refusal = notice("", "bad");
  const line = el("code");
  const keep = el("p", { hidden: true }, "To keep it after a restart, put this line in the configuration file: ", line);
  const fields = el("div", { class: "stack" },
    field("Start from a layout", layouts),
    field("Electrodes in channel order", input, "Check them against the cap. Write - for a channel that is not in use."),
    refusal, el("div", {}, el("button", { class: "button primary" }, "Use this montage")), keep);
  const node = el("details", { class: "card montage", hidden: true }, el("summary", {}, "Montage"),
    el("form", { class: "stack", onsubmit: oneAtATime(submit) }, about, fields));

  async function submit() {
    try {
      update(await api.post(`${path}/montage`, { montage: input.value }));
      say(refusal, "");
    } catch (error) {
      sayFailure(refusal, error);
    }
  }

  function update(status) {
    const count = status.unlabelled_channels;
    node.hidden = !count && !status.montage && !["amplifier", "replay"].includes(status.source);
    if (count) node.open = true;
    const isNamedReplay = !count && !status.montage && status.source === "replay";
    fields.hidden = isNamedReplay;
    setText(about, count
      ? `The stream has ${count} channels. Scoring starts once they are named.`
      : isNamedReplay
        ? "This replay names its own electrodes. To change them, start it again with cogmeter replay FILE --montage Fz,Cz,…"
        : "Different electrodes start a new baseline.");
    // What the user is typing is left alone.
    if (status.montage !== inForce && input.value === (inForce ?? "")) {
      input.value = status.montage ?? "";
      showLayout();
    }
    inForce = status.montage;
    keep.hidden = !status.montage;
    setText(line, `montage = ${JSON.stringify(status.montage)}`);
  }

  return { node, update };
}
