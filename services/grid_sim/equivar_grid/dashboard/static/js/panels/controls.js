// The feeder's live regulators and capacitors: where each stands and how it is set.

import { byId, html, keyedList, setText } from "../dom.js";
import { count, fixed, plain } from "../format.js";

function positionWords({ kind, position }) {
  if (kind === "regulator") return `tap ${position > 0 ? "+" : ""}${fixed(position, 0)}`;
  return position ? `${count(position, "step")} in` : "off";
}

/** A setting that the bundle has changed stands out, with the model's own beside it. */
function settingRow([, { title }]) {
  const [now, own] = [html("span"), html("span", { class: "muted" })];
  const element = html("li", {}, now, own);
  function update([, { value, own_value, unit }]) {
    setText(now, `${title} ${plain(value)} ${unit}`);
    setText(own, value === own_value ? "" : ` (model: ${plain(own_value)})`);
    element.className = value === own_value ? "muted" : "tuned";
  }
  return { element, update };
}

function row({ name }) {
  const settings = html("ul", { class: "settings", "aria-label": `Settings of ${name}` });
  const showSettings = keyedList(settings, ([key]) => key, settingRow);
  const [position, operations] = [html("strong"), html("span", { class: "muted" })];
  const hunting = html("span", { class: "badge bad" }, "hunting");
  const waiting = html("span", { class: "badge warn" });
  function update(control) {
    setText(position, positionWords(control));
    setText(operations, count(control.operations, "operation"));
    hunting.hidden = !control.hunting;
    waiting.hidden = control.moves_in_s === null;
    setText(waiting, `moves in ${fixed(Math.ceil(control.moves_in_s), 0)} s`);
    showSettings(Object.entries(control.settings));
  }
  const parts = [html("span", {}, name), position, operations, hunting, waiting, settings];
  return { element: html("li", {}, ...parts), update };
}

export function controlsPanel() {
  const show = keyedList(byId("control-list"), (control) => control.name, row);
  return ({ state }) => {
    byId("controls").hidden = !state.controls.length;
    show(state.controls);
  };
}
