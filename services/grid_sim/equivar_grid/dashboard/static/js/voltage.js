// Judging voltages against their bands.

const TOLERANCE_PU = 1e-4; // the grid's own, so that the map agrees with `in_band`

/** The band that a bus is judged by, or null if it is exempt. */
export const bandAt = ({ band, bus_bands }, bus) =>
  Object.hasOwn(bus_bands, bus) ? bus_bands[bus] : band;

export const excess = (band, v) =>
  band ? Math.max(band.v_min_pu - v, v - band.v_max_pu) : -Infinity;

export const isOutside = (band, v) => v != null && excess(band, v) > TOLERANCE_PU;

/** A map from each bus to the voltage of its worst node. On three phases a bus has several. */
export function busVoltages(study, feeder, flow) {
  const worst = new Map();
  for (const [node, v] of Object.entries(flow.voltages_pu)) {
    const bus = feeder.nodes[node];
    const band = bandAt(study, bus);
    if (v === null) continue;
    if (!worst.has(bus) || excess(band, v) > excess(band, worst.get(bus))) worst.set(bus, v);
  }
  return worst;
}
