// One curve of a DER against its own voltage, with the operating point.

import { linear } from "../chart.js";
import { html, path, setAttributes, svg, watchSize } from "../dom.js";
import { fixed, plain } from "../format.js";

const MARGIN_PU = 0.03; // as far beyond the DERs' bands as the grid samples a curve

/** `sampled(curves)` gives the curve, and `family(curves)` the same at a few available powers. */
export const voltVar = ({ id, q_min_kvar, q_max_kvar }) => ({
  label: `Curve of ${id}`,
  range: () => [q_min_kvar, q_max_kvar],
  sampled: (curves) => curves?.q_kvar[id],
  family: (curves) => family(curves?.by_power[id], "q_kvar"),
  value: (state) => state.q_kvar[id],
});

export const voltWatt = ({ id, p_peak_kw }) => ({
  label: `Volt/Watt curve of ${id}`,
  range: (curves, state) => [0, Math.max(p_peak_kw, state.p_kw[id], curves?.p_max_kw[id]?.[0] ?? 0)],
  sampled: (curves) => curves?.p_max_kw[id],
  family: (curves) => family(curves?.caps_by_power[id], "p_max_kw"),
  value: (state) => state.p_produced_kw[id],
  marksAvailable: true,
});

const family = (found, key) => found && { p_kw: found.p_kw, values: found[key] };

/** A curve that reads the available power, at `p`: between those at the two nearest powers. */
function atPower({ p_kw, values }, p) {
  const above = p_kw.findIndex((knot, n) => n > 0 && knot >= p);
  if (above < 0) return values.at(-1);
  const share = Math.max((p - p_kw[above - 1]) / (p_kw[above] - p_kw[above - 1]), 0);
  return values[above - 1].map((value, n) => value + share * (values[above][n] - value));
}

const limitText = (value) => fixed(value, value && Math.abs(value) < 10 ? 1 : 0);

/** The room for labels, which is the same in both plots of a DER so that their voltages line up. */
function labelWidth({ q_min_kvar, q_max_kvar, curtail, p_peak_kw }) {
  const limits = [q_min_kvar, q_max_kvar, curtail ? p_peak_kw : 0];
  return 8 + 7 * Math.max(...limits.map((value) => limitText(value).length));
}

/** `kind` is `voltVar(der)` or `voltWatt(der)`. */
export function curvePlot(der, kind, style, band, widest) {
  const backdrop = svg("g");
  const point = svg("circle", { class: `point ${style}`, r: 6 });
  const measured = svg("circle", { class: "measured", r: 5 });
  const plot = svg("svg", { role: "img", "aria-label": kind.label }, backdrop, measured, point);
  const element = html("div", { class: "chart" }, plot);
  const [low, high] = [widest.v_min_pu - MARGIN_PU, widest.v_max_pu + MARGIN_PU];
  const size = watchSize(element, () => (draw(), move()));
  let [curves, state, x, y] = [];

  function draw() {
    if (!size.width || !state) return;
    const limits = kind.range(curves, state);
    const [left, right, top, bottom] = [labelWidth(der), size.width - 7, 8, size.height - 22];
    x = linear(low, high, left, right);
    y = linear(limits[0], Math.max(limits[1], limits[0] + 1e-9), bottom, top);
    const edges = [band.v_min_pu, band.v_max_pu];
    const across = (level) => `M${left} ${level}H${right}`;
    const outline = (values) => `M${curves.v_pu.map((v, n) => `${x(v)} ${y(values[n])}`).join("L")}`;
    const [others, available] = [kind.family(curves), state.p_kw[der.id]];
    const present = others ? atPower(others, available) : kind.sampled(curves);
    backdrop.replaceChildren(
      path("band", `M${x(edges[0])} ${top}H${x(edges[1])}V${bottom}H${x(edges[0])}Z`),
      path("rule", [top, y(0), bottom].map(across).join("")),
      ...limits.map((value) =>
        svg("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, limitText(value)),
      ),
      ...edges.map((v) =>
        svg("text", { x: x(v), y: bottom + 16, "text-anchor": "middle" }, plain(v)),
      ),
      ...(kind.marksAvailable ? [path("available", across(y(available)))] : []),
      ...(others?.values ?? []).map((values) => path("other-power", outline(values))),
      path(`line ${style}`, present ? outline(present) : ""),
    );
  }

  function move() {
    if (!x) return;
    const [v, told] = [state.der_v_pu[der.id], state.measured_v_pu[der.id]];
    for (const [mark, at] of [
      [point, v],
      [measured, told === v ? null : told],
    ]) {
      const place = { cx: x(Math.min(Math.max(at, low), high)), cy: y(kind.value(state)) };
      setAttributes(
        mark,
        at === null ? { visibility: "hidden" } : { visibility: "visible", ...place },
      );
    }
  }

  function show(nextCurves, nextState) {
    const followsPower = kind.marksAvailable || kind.family(nextCurves);
    const shifted = followsPower && nextState.p_kw[der.id] !== state?.p_kw[der.id];
    const stale = !state || nextCurves !== curves || shifted;
    [curves, state] = [nextCurves, nextState];
    if (stale) draw();
    move();
  }

  return { element, show, dispose: size.stop };
}
