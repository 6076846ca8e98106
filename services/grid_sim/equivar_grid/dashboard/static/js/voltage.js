// Judging voltages against the band.

const TOLERANCE_PU = 1e-4; // the grid's own, so that the map agrees with `in_band`

export const excess = (band, v) => Math.max(band.v_min_pu - v, v - band.v_max_pu);

export const isOutside = (band, v) => v != null && excess(band, v) > TOLERANCE_PU;

/** A map from each bus to the voltage of its worst node. On three phases a bus has several. */
export function busVoltages(band, feeder, flow) {
  const worst = new Map();
  for (const [node, v] of Object.entries(flow.voltages_pu)) {
    const bus = feeder.nodes[node];
    if (v === null) continue;
    if (!worst.has(bus) || excess(band, v) > excess(band, worst.get(bus))) worst.set(bus, v);
  }
  return worst;
}
