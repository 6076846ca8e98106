// The charts of one history, with a cursor that they share.

import { timeChart } from "../chart.js";
import { byId, html, legendEntry, path } from "../dom.js";
import { chartsOf } from "./charts.js";
import { followChart, nearest } from "./pointing.js";
import { showReadout } from "./readout.js";

function showLegend(legend, { lines, limits }) {
  const keys = new Map(lines.toReversed().map(({ key, style }) => [key, `line ${style}`]));
  if (limits) keys.set("limit", "limit");
  if (legend.textContent === [...keys.keys()].join("")) return;
  legend.replaceChildren(...[...keys].map(([key, css]) => legendEntry(key, path(css, "M-7 0H7"))));
}

/** Returns `show(history, axis, nodes)`. `zoom(span)` is called when a span is chosen. */
export function chartBoard(study, feeder, zoom) {
  const readout = byId("readout");
  let history, pointed;

  const charts = chartsOf(study, feeder).map(({ id, title, unit, content, leastSpan }) => {
    const legend = html("span", { class: "legend" });
    const heading = html("h2", {}, `${title} `, html("small", {}, unit));
    const caption = html("figcaption", {}, heading, legend);
    const figure = byId("charts").appendChild(html("figure", { id: `${id}-trend` }, caption));
    const label = `${title} chart, in ${unit}. The arrow keys read out its values.`;
    return { ...timeChart(figure, { label, leastSpan }), unit, content, legend, figure };
  });

  function showCursor() {
    const n = pointed && history.round.length ? nearest(history.round, pointed.round) : undefined;
    for (const chart of charts) chart.point(n);
    if (n === undefined) return void (readout.hidden = true);
    const { frame, lines, unit, place } = pointed.chart;
    showReadout(readout, { history, lines, unit, n, frame, x: place(history.round[n]) });
  }

  const view = {
    zoom,
    rounds: () => history?.round ?? [],
    pointed: () => pointed,
    select: (span) => charts.forEach((chart) => chart.select(span)),
    point(chart, round) {
      pointed = chart && { chart, round };
      showCursor();
    },
  };
  for (const chart of charts) followChart(chart, view);

  return (next, axis, nodes) => {
    history = next;
    for (const chart of charts) {
      const content = chart.content(history, nodes);
      chart.lines = content.lines;
      chart.figure.hidden = !content.lines.length;
      showLegend(chart.legend, content);
      chart.draw({ history, axis, ...content });
    }
    showCursor();
  };
}
