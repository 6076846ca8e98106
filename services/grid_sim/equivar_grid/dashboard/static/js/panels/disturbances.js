// The loads and faults that the grid holds, whoever added them.

import { button, byId, html, keyedList } from "../dom.js";
import { describe, timing } from "../events.js";

export function disturbancesPanel({ events }, act) {
  // The pressed button is about to go, and the keyboard should not lose its place.
  const keepFocus = () => byId("events-title").focus({ preventScroll: true });

  function row({ id, event }) {
    const waiting = html("span", { class: "badge warn" }, "not active");
    const attributes = { class: "quiet", "aria-label": `Remove: ${describe(event)}` };
    const remove = button("Remove", () => (keepFocus(), act.remove(id)), attributes);
    const words = html("span", {}, describe(event), " ", html("small", {}, timing(event)));
    return {
      element: html("li", {}, words, waiting, remove),
      update: (entry) => (waiting.hidden = entry.active),
    };
  }

  // A restarted grid may give an old id to a new event.
  const show = keyedList(byId("events"), ({ id, event }) => JSON.stringify([id, event]), row);
  byId("clear").onclick = () => (keepFocus(), act.removeAll(events));

  return (live) => {
    events = live.events;
    show(events.toReversed());
    byId("no-events").hidden = events.length > 0;
    byId("clear").hidden = events.length < 2;
  };
}
