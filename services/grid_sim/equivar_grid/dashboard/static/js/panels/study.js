// What does not change: the study's name, size and notes, and the names that fields suggest.

import { byId, html, setText } from "../dom.js";
import { count } from "../format.js";

export function studyPanel({ study, feeder }) {
  const nodes = Object.keys(feeder.nodes).length;
  const facts = [
    count(feeder.buses.length, "bus", "buses"),
    nodes > feeder.buses.length && count(nodes, "node"),
    count(study.ders.length, "DER"),
    `${study.model === "ac" ? "AC" : study.model} power flow`,
  ];
  document.title = `${study.name} · Equivar`;
  setText(byId("study-name"), study.name);
  setText(byId("study-facts"), facts.filter(Boolean).join(" · "));
  byId("notes").hidden = !study.notes.length;
  byId("notes").lastChild.append(...study.notes.map((note) => html("li", {}, note)));
  for (const bus of feeder.buses) byId("buses").append(html("option", { value: bus.name }));
  for (const { name, from_bus, to_bus, closed } of feeder.links) {
    const label = `${from_bus} to ${to_bus}${closed ? "" : ", open"}`;
    byId("lines").append(html("option", { value: name, label }));
  }
}
