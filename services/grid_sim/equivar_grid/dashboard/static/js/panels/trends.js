// The recorded run: which run, span and bus the charts show, and saving them.

import { ApiError, get } from "../api.js";
import { byId, html, onChoice, setAttributes, setText, showChoice } from "../dom.js";
import { count, sentence } from "../format.js";
import { timeAxis } from "../history/axis.js";
import { chartBoard } from "../history/board.js";
import { tracedDers } from "../history/charts.js";
import { saveCharts, saveRun } from "../history/download.js";
import { historyLoader } from "../history/loader.js";
import { roundsText } from "../history/readout.js";
import { toastError } from "../toast.js";

const [SPAN_KEY, BUS_KEY] = ["equivar-span", "equivar-bus"];
const FIRST_SPAN = "600"; // the most rounds that the route gives one by one

function caption(history, axis, isZoomed) {
  const { after, round: rounds, rounds_per_point, marks_left_out } = history;
  if (!rounds.length) return "No rounds yet. Press Step, or run the clock.";
  const parts = [
    sentence(roundsText(after, rounds.at(-1))),
    axis.onClock ? "the profile's time" : "time since round 0, as the clock was held or moved",
    rounds_per_point > 1 && `each point spans the extremes of ${count(rounds_per_point, "round")}`,
    marks_left_out && `${count(marks_left_out, "earlier change")} not marked`,
    !history.complete && "still reading…",
    isZoomed ? "double-click to zoom out" : "drag to zoom",
  ];
  return parts.filter(Boolean).join(" · ");
}

export function trendsPanel({ study, feeder, state }) {
  const [runList, busField, note] = [byId("run"), byId("trace-bus"), byId("history-note")];
  const nodesOf = (name) => Object.keys(feeder.nodes).filter((node) => feeder.nodes[node] === name);
  const buses = [sessionStorage.getItem(BUS_KEY), feeder.der_buses[study.ders[0].id]];
  let bus = buses.find((name) => nodesOf(name).length);
  let nodes = nodesOf(bus);
  let span = sessionStorage.getItem(SPAN_KEY) ?? FIRST_SPAN;
  let zoomed, history, listedRun;

  const draw = chartBoard(study, feeder, (rounds) => {
    zoomed = rounds && { after: Math.floor(rounds[0]), until: Math.ceil(rounds[1]) };
    if (zoomed && zoomed.after >= history.round.at(-1)) zoomed = undefined; // nothing is there
    update();
  });

  const want = historyLoader(
    (loaded, wish) => {
      const axis = timeAxis((history = loaded));
      byId("charts").hidden = false;
      draw(history, axis, wish.nodes);
      setText(note, caption(history, axis, wish.zoomed));
    },
    (error) => {
      history = undefined;
      byId("charts").hidden = true;
      setText(note, sentence(error.message));
    },
  );

  const shownRun = () => Number(runList.value) || state.run;

  function update() {
    const query = new URLSearchParams(zoomed ?? (span === "all" ? {} : { last: span }));
    for (const node of nodes) query.append("node", node);
    for (const der of tracedDers(study.ders)) query.append("der", der);
    const isOver = shownRun() !== state.run || zoomed?.until <= state.round;
    const version = isOver ? "final" : state.round;
    want({ route: `runs/${shownRun()}/history?${query}`, version, nodes, zoomed });
    showChoice(byId("spans"), zoomed ? undefined : span);
  }

  async function listRuns() {
    const [current, chosen] = [(listedRun = state.run), runList.value];
    if (!chosen) zoomed = undefined;
    const runs = await get("runs").catch(() => (listedRun = undefined));
    if (!runs) return;
    const options = runs
      .filter(({ id }) => id < current)
      .map(({ id, first_round, last_round }) =>
        html("option", { value: id }, `Run ${id}, ${count(last_round - first_round, "round")}`),
      );
    runList.replaceChildren(html("option", { value: "" }, `Run ${current}, live`), ...options);
    if (options.some(({ value }) => value === chosen)) runList.value = chosen;
  }

  function chooseBus(name) {
    const found = nodesOf(name);
    if (!found.length) return false;
    [bus, nodes, busField.value] = [name, found, name];
    sessionStorage.setItem(BUS_KEY, name);
    update();
    return true;
  }

  async function download(choice) {
    byId("download").open = false;
    try {
      if (choice !== "charts") await saveRun(shownRun(), choice);
      else if (history?.complete) saveCharts(history);
      else toastError("The charts are not filled yet.");
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      toastError(sentence(error.message));
    }
  }

  byId("bus-trend").querySelector("small").before(busField);
  busField.value = bus;
  busField.onfocus = () => busField.select();
  busField.oninput = () => setAttributes(busField, { "aria-invalid": !chooseBus(busField.value) });
  busField.onblur = () => {
    busField.value = bus; // the name must be that of the trace under it
    setAttributes(busField, { "aria-invalid": false });
  };
  document.addEventListener("eventadded", ({ detail }) => chooseBus(detail.bus));
  runList.onchange = () => {
    zoomed = undefined;
    update();
  };
  onChoice(byId("spans"), (choice) => {
    [span, zoomed] = [choice, undefined];
    sessionStorage.setItem(SPAN_KEY, span);
    update();
  });
  onChoice(byId("downloads"), download);

  return (live) => {
    state = live.state;
    if (state.run !== listedRun) listRuns();
    update();
  };
}
