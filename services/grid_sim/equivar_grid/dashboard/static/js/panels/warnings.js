// The grid's warnings, and the states in which nothing is controlled.

import { button, byId, html, keyedList } from "../dom.js";
import { isLoad } from "../events.js";
import { sentence } from "../format.js";

export function warningsPanel(live, act) {
  const show = keyedList(
    byId("warnings"),
    (notice) => JSON.stringify(notice),
    ({ text, tone, undoable }) => {
      const undo = button("Remove the last load", () =>
        act.remove(live.events.findLast(isLoad).id),
      );
      return {
        element: html("p", { class: `notice ${tone}` }, sentence(text), undoable ? undo : ""),
      };
    },
  );

  return (next) => {
    const { state, events } = (live = next);
    const notices = state.warnings.map((text) => {
      const collapse = !state.converged && text.includes("collapsed");
      return { text, tone: collapse ? "bad" : "warn", undoable: collapse && events.some(isLoad) };
    });
    if (!state.bundle && !live.study.as_is) {
      notices.unshift({
        text: "There are no curves yet: agents that need them are waiting.",
        tone: "warn",
      });
    }
    show(notices);
  };
}
