// The common components of style.css. A tone is "good", "warn", "bad", "info" or "".
import { el, setText } from "./dom.js";
import { oneAtATime } from "./presses.js";

export const card = (title, ...children) =>
  el("section", { class: "card" }, title && el("h2", {}, title), children);

/** `kind` is "primary", "quiet", "danger" or "". */
export const button = (text, onclick, kind = "") =>
  el("button", { class: `button ${kind}`, type: "button", onclick: oneAtATime(onclick) }, text);

export const field = (label, input, hint) =>
  el("label", { class: "field" }, el("span", {}, label), input, hint && el("small", {}, hint));

export const progress = (label, value = 0) => el("progress", { max: 1, value, "aria-label": label });

export const badge = (text, tone = "") => el("span", { class: `badge ${tone}` }, text);

export const notice = (text, tone = "info") =>
  el("div", { class: `notice ${tone}`, role: "status", hidden: !text }, text);

/** Changes a badge or a notice. Without text it is hidden. */
export function say(node, text, tone = "") {
  setText(node, text ?? "");
  for (const each of ["good", "warn", "bad", "info"]) node.classList.toggle(each, each === tone);
  node.hidden = !text;
}

export const stepper = (titles, current) =>
  el("ol", { class: "stepper" }, titles.map((title, index) =>
    el("li", { class: index < current && "done", "aria-current": index === current && "step" }, title)));
