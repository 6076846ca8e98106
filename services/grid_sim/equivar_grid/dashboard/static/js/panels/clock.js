// The time, and pause, step, seek and speed.

import { byId, onChoice, setAttributes, setText, showChoice } from "../dom.js";
import { fixed } from "../format.js";

export function clockPanel({ study, state }, act) {
  const [seek, hold] = [byId("seek"), byId("hold")];
  let [wanted, sending, dragging, steps] = [null, false, false, Promise.resolve()];

  /** Changes that come faster than the grid answers, as in a drag, go as one. */
  async function setClock(change) {
    wanted = { ...wanted, ...change };
    if (sending) return;
    for (sending = true; wanted;) {
      const request = { mode: state.mode, hold: state.hold, ...wanted };
      wanted = null;
      await act.send("PUT", "clock", request);
    }
    sending = false;
  }

  /** One round at a time, so that the charts get every one. */
  async function step(rounds) {
    if (state.mode !== "paused")
      await act.send("PUT", "clock", { mode: "paused", hold: state.hold });
    for (let n = 0; n < rounds && state.mode === "paused"; n++) {
      if (!(await act.send("POST", "clock/rounds", { count: 1 }))) break;
    }
  }

  seek.max = study.steps - 1;
  seek.oninput = () => setClock({ step: seek.valueAsNumber });
  seek.onpointerdown = () => (dragging = true);
  for (const type of ["pointerup", "pointercancel"])
    addEventListener(type, () => (dragging = false));
  hold.onchange = () => setClock({ hold: hold.checked });
  onChoice(byId("modes"), (mode) => setClock({ mode }));
  onChoice(byId("steps"), (rounds) => (steps = steps.then(() => step(Number(rounds)))));

  return (live) => {
    state = live.state;
    const [date, time] = state.time.split("T");
    setText(byId("time"), time);
    setText(byId("date"), `${date} · round ${fixed(state.round, 0)}`);
    showChoice(byId("modes"), state.mode);
    setAttributes(seek, {
      "aria-valuetext": `${date} ${time.slice(0, 5)}`,
      title: `Step ${state.step}`,
    });
    if (sending || dragging) return;
    seek.value = state.step;
    hold.checked = state.hold;
  };
}
