// Voltage range, setpoints and loss over the readings that this page has seen since a seek.

import { trendChart } from "../chart.js";
import { byId, legendEntry, path } from "../dom.js";

const MOST_READINGS = 240;
const COLOURS = 6;

/** A small fleet has a colour for each DER, which its card shares. */
export const derStyle = (ders, n) => (ders.length <= COLOURS ? `series-${n}` : "controlled");

function chart(id, keys, options) {
  const entries = keys.map(([label, style]) => legendEntry(label, path(style, "M-7 0H7")));
  byId(id)
    .querySelector(".legend")
    .append(...entries);
  return trendChart(byId(id), options);
}

function range(style, low, high) {
  return {
    lines: [
      { style, of: low },
      { style, of: high },
    ],
    areas: [{ style, low, high }],
  };
}

/** A limit that no voltage comes close to would only flatten the chart. */
function nearLimits(band, readings) {
  const limits = [band.v_min_pu, band.v_max_pu];
  const middle = (band.v_min_pu + band.v_max_pu) / 2;
  const reach = (band.v_max_pu - band.v_min_pu) / 8;
  const flows = readings.flatMap((r) => [r.own, r.twin]).filter((flow) => flow.low !== null);
  const near = [
    flows.some((flow) => flow.low < middle - reach),
    flows.some((flow) => flow.high > middle + reach),
  ];
  return near.includes(true) ? limits.filter((_, n) => near[n]) : limits;
}

/** Whether the profile has moved further than the rounds account for. */
function wasSeek(study, before, after) {
  const steps = (after.step - before.step + study.steps) % study.steps;
  return steps > Math.ceil((after.round - before.round) / study.rounds_per_step);
}

export function trendsPanel({ study }) {
  const { band, ders } = study;
  const few = ders.length <= COLOURS;
  const both = [
    ["controlled", "line controlled"],
    ["uncontrolled", "line twin"],
  ];
  const derKeys = ders.map((der, n) => [der.id, `line ${derStyle(ders, n)}`]);
  const largestKvar = Math.max(...ders.map((der) => der.q_max_kvar - der.q_min_kvar), 1);
  const drawVoltage = chart("voltage-trend", [...both, ["limit", "limit"]], {
    label: "Lowest and highest voltage, with and without control",
    leastSpan: () => 0.01,
  });
  const drawSetpoints = chart(
    "setpoint-trend",
    few ? derKeys : [["range of the fleet", "line controlled"], both[1]],
    {
      label: "Reactive power of the DERs, which is zero without control",
      leastSpan: () => largestKvar / 10,
    },
  );
  const drawLoss = chart("loss-trend", both, {
    label: "Loss, with and without control",
    leastSpan: (kw) => Math.max(kw / 10, 0.01),
    timeAxis: true,
  });

  const voltage = range(
    "controlled",
    (r) => r.own.low,
    (r) => r.own.high,
  );
  voltage.lines.unshift(
    ...range(
      "twin",
      (r) => r.twin.low,
      (r) => r.twin.high,
    ).lines,
  );
  const setpoints = few
    ? { lines: ders.map((_, n) => ({ style: derStyle(ders, n), of: (r) => r.kvar[n] })) }
    : range(
        "controlled",
        (r) => r.kvar[0],
        (r) => r.kvar[1],
      );
  setpoints.lines.unshift({ style: "twin", of: () => 0 });
  const loss = [
    { style: "twin", of: (r) => r.twin.loss },
    { style: "controlled", of: (r) => r.own.loss },
  ];

  const readings = [];
  const figures = (flow) => ({ low: flow.v_min_pu, high: flow.v_max_pu, loss: flow.loss_kw });
  let [lastReading, lastCauses] = [];

  return ({ state, events }) => {
    const kvar = ders.map((der) => state.q_kvar[der.id]);
    const reading = {
      round: state.round,
      step: state.step,
      time: state.time.split("T")[1],
      own: figures(state),
      twin: figures(state.uncontrolled),
      kvar: few ? kvar : [Math.min(...kvar), Math.max(...kvar)],
    };
    const causes = String([
      state.bundle,
      events.filter((entry) => entry.active).map((entry) => entry.id),
    ]);
    const changed = lastCauses !== undefined && causes !== lastCauses;
    const isNew = JSON.stringify(reading) !== lastReading;
    if (!isNew && !changed) return;
    [lastReading, lastCauses] = [JSON.stringify(reading), causes];
    if (readings.length && wasSeek(study, readings.at(-1), reading)) readings.length = 0;
    if (isNew) readings.push(reading);
    if (readings.length > MOST_READINGS) readings.shift();
    readings.at(-1).changed = changed;
    drawVoltage({ readings, ...voltage, limits: nearLimits(band, readings) });
    drawSetpoints({ readings, ...setpoints });
    drawLoss({ readings, lines: loss });
  };
}
