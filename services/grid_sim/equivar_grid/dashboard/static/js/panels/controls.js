// The feeder's live regulators and capacitors: where each stands, and when it will move.

import { byId, html, keyedList, setText } from "../dom.js";
import { count, fixed } from "../format.js";

function positionWords({ kind, position }) {
  if (kind === "regulator") return `tap ${position > 0 ? "+" : ""}${fixed(position, 0)}`;
  return position ? `${count(position, "step")} in` : "off";
}

function row({ name }) {
  const [position, operations] = [html("strong"), html("span", { class: "muted" })];
  const hunting = html("span", { class: "badge bad" }, "hunting");
  const waiting = html("span", { class: "badge warn" });
  function update(control) {
    setText(position, positionWords(control));
    setText(operations, count(control.operations, "operation"));
    hunting.hidden = !control.hunting;
    waiting.hidden = control.moves_in_s === null;
    setText(waiting, `moves in ${fixed(Math.ceil(control.moves_in_s), 0)} s`);
  }
  const parts = [html("span", {}, name), position, operations, hunting, waiting];
  return { element: html("li", {}, ...parts), update };
}

export function controlsPanel() {
  const show = keyedList(byId("control-list"), (control) => control.name, row);
  return ({ state }) => {
    byId("controls").hidden = !state.controls.length;
    show(state.controls);
  };
}
