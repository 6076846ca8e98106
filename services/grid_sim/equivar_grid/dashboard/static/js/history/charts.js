// Which charts there are. To add one, give the history route its series, and list them here.

import { bandAt } from "../voltage.js";

const COLOURS = 6;

/** A small fleet has a colour for each DER, which its card shares. */
export const derStyle = (ders, n) => (ders.length <= COLOURS ? `series-${n}` : "controlled");

/** The DERs that are drawn one by one. */
export const tracedDers = (ders) => (ders.length <= COLOURS ? ders.map((der) => der.id) : []);

/** Whether a DER can produce less than is available. */
export const canCurtail = (der) => der.curtail || (der.priority === "reactive" && der.s_kva);

/** `label` names it in the readout, and `key` in the legend. */
const line = (name, label, style, key = label) => ({ name, label, style, key });

/** A limit that no voltage comes close to would only flatten the chart. */
function nearLimits(band, lines, { series }) {
  const limits = [band.v_min_pu, band.v_max_pu];
  const middle = (band.v_min_pu + band.v_max_pu) / 2;
  const reach = (band.v_max_pu - band.v_min_pu) / 8;
  const near = [
    lines.some(({ name }) => series[name].low.some((v) => v !== null && v < middle - reach)),
    lines.some(({ name }) => series[name].high.some((v) => v > middle + reach)),
  ];
  return near.includes(true) ? limits.filter((_, n) => near[n]) : limits;
}

/**
 * `content(history, nodes)` gives a chart's lines, areas and limits, where `nodes` are those of
 * the chosen bus. Later lines are drawn over earlier ones. A chart with no lines is hidden.
 */
export function chartsOf(study, feeder) {
  const { ders } = study;
  const largestKvar = Math.max(...ders.map((der) => der.q_max_kvar - der.q_min_kvar), 1);
  const volts = { unit: "p.u.", leastSpan: () => 0.01 };
  const kilowatts = { unit: "kW", leastSpan: (kw) => Math.max(kw / 10, 0.01) };
  const bandsOf = (nodes) => {
    const bands = nodes.map((node) => bandAt(study, feeder.nodes[node])).filter(Boolean);
    return [...new Map(bands.map((band) => [`${band.v_min_pu} ${band.v_max_pu}`, band])).values()];
  };
  const allBands = bandsOf(Object.keys(feeder.nodes));

  function withLimits(lines, history, bands) {
    const limits = [...new Set(bands.flatMap((band) => nearLimits(band, lines, history)))];
    return limits.length ? { lines, limits } : { lines };
  }

  function voltageRange(history) {
    const lines = [
      line("uncontrolled:v_min_pu", "lowest, uncontrolled", "twin", "uncontrolled"),
      line("uncontrolled:v_max_pu", "highest, uncontrolled", "twin", "uncontrolled"),
      line("v_min_pu", "lowest", "controlled", "controlled"),
      line("v_max_pu", "highest", "controlled", "controlled"),
    ];
    const areas = [{ low: "v_min_pu", high: "v_max_pu", style: "controlled" }];
    return { ...withLimits(lines, history, allBands), areas };
  }

  function busVoltage(history, nodes) {
    const twins = nodes.map((node) =>
      line(`uncontrolled:v:${node}:pu`, `${node}, uncontrolled`, "twin", "uncontrolled"),
    );
    const own = nodes.map((node, n) =>
      nodes.length > 1
        ? line(`v:${node}:pu`, node, `series-${n % COLOURS}`)
        : line(`v:${node}:pu`, node, "controlled", "controlled"),
    );
    return withLimits([...twins, ...own], history, bandsOf(nodes));
  }

  function setpoints() {
    const own = tracedDers(ders).map((id, n) => line(`q:${id}:kvar`, id, derStyle(ders, n)));
    if (own.length) return { lines: own.toReversed() };
    return {
      lines: [
        line("q_min_kvar", "lowest", "controlled", "range of the fleet"),
        line("q_max_kvar", "highest", "controlled", "range of the fleet"),
      ],
      areas: [{ low: "q_min_kvar", high: "q_max_kvar", style: "controlled" }],
    };
  }

  function power({ series }) {
    const lines = [line("solar_kw", "solar", "series-1"), line("load_kw", "load", "series-4")];
    if (series.produced_kw) lines.unshift(line("produced_kw", "solar produced", "series-5"));
    const other = line("other_generation_kw", "other generation", "series-2");
    return { lines: series[other.name].high.some(Boolean) ? [other, ...lines] : lines, shows: [0] };
  }

  function curtailed() {
    const own = tracedDers(ders)
      .map((id, n) => line(`curtailed:${id}:kw`, id, derStyle(ders, n)))
      .filter((_, n) => canCurtail(ders[n]));
    const total = line("curtailed_kw", "all", "total");
    return { lines: own.length === 1 ? own : [total, ...own.toReversed()], shows: [0] };
  }

  function taps({ series }) {
    const names = Object.keys(series).filter((name) => name.startsWith("tap:"));
    const key = names.length > COLOURS ? "each control" : undefined;
    const lines = names.map((name, n) =>
      line(name, name.slice("tap:".length), `series-${n % COLOURS}`, key),
    );
    return { lines: lines.toReversed() };
  }

  const loss = () => ({
    lines: [
      line("uncontrolled:loss_kw", "uncontrolled", "twin"),
      line("loss_kw", "controlled", "controlled"),
    ],
  });

  return [
    { id: "voltage", title: "Voltage range", content: voltageRange, ...volts },
    { id: "bus", title: "Voltage at", content: busVoltage, ...volts },
    {
      id: "setpoint",
      title: "Setpoints",
      content: setpoints,
      unit: "kvar",
      leastSpan: () => largestKvar / 10,
    },
    { id: "power", title: "Load and solar", content: power, ...kilowatts },
    ders.some(canCurtail) && {
      id: "curtailed",
      title: "Curtailed",
      content: curtailed,
      unit: "kW",
      leastSpan: () => largestKvar / 10,
    },
    { id: "taps", title: "Taps", content: taps, unit: "steps", leastSpan: () => 4 },
    { id: "loss", title: "Loss", content: loss, ...kilowatts },
  ].filter(Boolean);
}
