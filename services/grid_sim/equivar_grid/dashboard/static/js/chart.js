// A small chart of recent readings, evenly spaced and newest on the right.

import { html, path, svg, watchSize } from "./dom.js";
import { fixed } from "./format.js";

const MARGIN = { left: 44, right: 6, top: 8, bottom: 6 };
const TIME_AXIS_PX = 16;
const LEAST_READINGS = 30;

export const linear = (from, to, start, end) => (value) =>
  Math.round(10 * (start + ((value - from) * (end - start)) / (to - from))) / 10;

/** Round values between `low` and `high`, no more than about `most`, with their labels. */
function ticks(low, high, most) {
  const rough = (high - low) / most;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const digits = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  const found = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) {
    found.push([n * step, fixed(n * step, digits)]);
  }
  return found;
}

/** The stretches of a series that have values, as lists of indices. A collapse leaves a gap. */
function stretches(values) {
  const found = [[]];
  values.forEach((value, n) => (value == null ? found.push([]) : found.at(-1).push(n)));
  return found.filter((stretch) => stretch.length);
}

/**
 * Returns `draw({readings, lines, areas, limits})`. A line is `{style, of}` and an area
 * `{style, low, high}`, where `of`, `low` and `high` take a value from a reading.
 * `leastSpan(largestValue)` keeps the axis from magnifying a flat line.
 */
export function trendChart(figure, { label, leastSpan, timeAxis = false }) {
  const plot = svg("svg", { role: "img", "aria-label": label });
  const frame = figure.appendChild(html("div", { class: "chart" }, plot));
  const size = watchSize(frame, () => content && draw(content));
  let content;

  function draw(next) {
    const { readings, lines, areas = [], limits = [] } = (content = next);
    if (!size.width) return;
    const values = [...limits, ...lines.flatMap((line) => readings.map(line.of))].filter(
      (v) => v != null,
    );
    const [least, most] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 0];
    const pad = Math.max(0.08 * (most - least), (leastSpan(most) - (most - least)) / 2);
    const [left, right] = [MARGIN.left, size.width - MARGIN.right];
    const bottom = size.height - MARGIN.bottom - (timeAxis ? TIME_AXIS_PX : 0);
    const x = linear(0, Math.max(readings.length - 1, LEAST_READINGS), left, right);
    const y = linear(least - pad, most + pad, bottom, MARGIN.top);
    const points = (indices, of) => indices.map((n) => `${x(n)} ${y(of(readings[n]))}`).join("L");
    const across = (value) => `M${left} ${y(value)}H${right}`;
    const marks = ticks(least - pad, most + pad, Math.max(3, (bottom - MARGIN.top) / 22));
    const changes = readings.map((reading, n) =>
      reading.changed ? `M${x(n)} ${MARGIN.top}V${bottom}` : "",
    );

    plot.replaceChildren(
      path("rule", marks.map(([value]) => across(value)).join("")),
      ...marks.map(([value, text]) =>
        svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, text),
      ),
      path("change", changes.join("")),
      ...areas.map(({ style, low, high }) => {
        const outline = (run) => `M${points(run, high)}L${points(run.toReversed(), low)}Z`;
        return path(`area ${style}`, stretches(readings.map(low)).map(outline).join(""));
      }),
      path("limit", limits.map(across).join("")),
      ...lines.map(({ style, of }) =>
        path(
          `line ${style}`,
          stretches(readings.map(of))
            .map((run) => `M${points(run, of)}h0`)
            .join(""),
        ),
      ),
      ...lines
        .filter(({ of }) => of(readings.at(-1)) != null)
        .map(({ style, of }) =>
          svg("circle", {
            class: `latest ${style}`,
            cx: x(readings.length - 1),
            cy: y(of(readings.at(-1))),
            r: 2.5,
          }),
        ),
      ...(timeAxis ? timeLabels(readings, x, right, size.height - 4) : []),
    );
  }

  return draw;
}

function timeLabels(readings, x, right, y) {
  const labels = [];
  let free = 0;
  readings.forEach(({ time }, n) => {
    if (x(n) < free || x(n) > right - 50) return;
    labels.push(svg("text", { x: x(n), y }, time));
    free = x(n) + 100;
  });
  return labels;
}
