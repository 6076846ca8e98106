// What the map says about the bus under the cursor.

import { html } from "../dom.js";
import { amount, fixed, perUnit, plain } from "../format.js";
import { bandAt, isOutside } from "../voltage.js";

const GAP_PX = 18;

export function busFacts(bus, { study, feeder, state }, addedKw) {
  const nodes = Object.keys(feeder.nodes).filter((node) => feeder.nodes[node] === bus.name);
  const ders = Object.keys(feeder.der_buses).filter((id) => feeder.der_buses[id] === bus.name);
  const band = bandAt(study, bus.name);
  const voltage = (node) => {
    const v = state.voltages_pu[node];
    const side = v < band?.v_min_pu ? "under" : "over";
    const flag = isOutside(band, v) ? `, ${side} the band` : "";
    const twin = fixed(state.uncontrolled.voltages_pu[node], 4);
    return `${node === bus.name ? "" : `${node}: `}${perUnit(v)}${flag} (uncontrolled ${twin})`;
  };
  return [
    `Bus ${bus.name}${bus.source ? ", source" : ""}`,
    !band && "Exempt from the band",
    band && band !== study.band && `Band ${plain(band.v_min_pu)} to ${plain(band.v_max_pu)} p.u.`,
    ...nodes.map(voltage),
    ...ders.map(
      (id) => `${id}: ${amount(state.q_kvar[id], "kvar")}, ${amount(state.p_kw[id], "kW")}`,
    ),
    bus.load_kw && `Nominal load ${amount(bus.load_kw, "kW")}`,
    addedKw && `Added load ${amount(addedKw, "kW")}`,
  ].filter(Boolean);
}

/** Show `facts` above (x, y), or below it where there is no room. */
export function showTip(tip, facts, [x, y], { width }) {
  tip.replaceChildren(...facts.map((fact) => html("p", {}, fact)));
  const above = y - GAP_PX - tip.offsetHeight;
  tip.style.left = `${Math.max(0, Math.min(x - tip.offsetWidth / 2, width - tip.offsetWidth))}px`;
  tip.style.top = `${above >= 0 ? above : y + 2 * GAP_PX}px`;
}
