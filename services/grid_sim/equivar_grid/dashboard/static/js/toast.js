// The outcome of the user's last action.

import { button, byId, html } from "./dom.js";

const SHOWN_MS = 6000;
let timer;

function dismiss() {
  clearTimeout(timer);
  byId("toast").replaceChildren();
}

export function toast(text, undo) {
  dismiss();
  const undoButton = button("Undo", () => (dismiss(), undo()), { class: "quiet" });
  const closeButton = button("Close", dismiss, { class: "quiet" });
  byId("toast").append(html("p", {}, text, undo ? undoButton : closeButton));
  timer = setTimeout(dismiss, SHOWN_MS);
}

/** It stays until it is closed or replaced. */
export function toastError(text) {
  dismiss();
  byId("toast").append(
    html("p", { class: "bad" }, text, button("Close", dismiss, { class: "quiet" })),
  );
}
