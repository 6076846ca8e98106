// The map's shapes and shades, and the legend that explains them.

import { html, legendEntry, path, svg } from "../dom.js";
import { plain } from "../format.js";
import { isOutside } from "../voltage.js";

const LEAST_TRIANGLE_PX = 3.6;
const IN_BAND = ["shade-0", "shade-1", "shade-2", "shade-3", "shade-4"];

/** In drawing order, so that trouble lies on top. */
export const SHADES = ["unknown", "exempt", ...IN_BAND, "over", "under"];

export function shadeOf(band, v) {
  if (v === undefined) return "unknown";
  if (!band) return "exempt";
  if (isOutside(band, v)) return v < band.v_min_pu ? "under" : "over";
  const share = (v - band.v_min_pu) / (band.v_max_pu - band.v_min_pu);
  return IN_BAND[Math.min(Math.max(Math.floor(share * IN_BAND.length), 0), IN_BAND.length - 1)];
}

export const circle = (x, y, r) =>
  `M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;

export const square = (x, y, r) => `M${x - r} ${y - r}h${2 * r}v${2 * r}h${-2 * r}Z`;

/** The arrow of a one-line diagram, hanging from (x, y). */
export const arrow = (x, y) => `M${x} ${y}v12m-4 -4l4 4l4 -4`;

export function busShape(shade, x, y, r) {
  if (shade !== "under" && shade !== "over") return circle(x, y, r);
  const size = Math.max(r, LEAST_TRIANGLE_PX);
  const tip = (shade === "under" ? 1.6 : -1.6) * size;
  return `M${x} ${y + tip}l${1.45 * size} ${-1.55 * tip}h${-2.9 * size}Z`;
}

export function legend({ band, bus_bands }) {
  const others = Object.values(bus_bands);
  const [bottom, top] = others.some(Boolean)
    ? ["bottom", "top of its band"]
    : [plain(band.v_min_pu), `${plain(band.v_max_pu)} p.u.`];
  const bus = (shade) => path(`bus ${shade}`, busShape(shade, 0, 0, 4.5));
  const steps = IN_BAND.map((shade, n) =>
    svg("rect", { class: `ramp ${shade}`, x: 18 * n, width: 17, height: 8, rx: 2 }),
  );
  const ramp = svg(
    "svg",
    { class: "swatch", width: 18 * steps.length, height: 8, "aria-hidden": true },
    ...steps,
  );
  return [
    legendEntry("under", bus("under")),
    html("span", {}, bottom, ramp, top),
    legendEntry("over", bus("over")),
    ...(others.includes(null) ? [legendEntry("exempt", bus("exempt"))] : []),
    legendEntry("DER", path("der", circle(0, 0, 5.5))),
    legendEntry("source", path("source", square(0, 0, 5))),
    legendEntry("added load", path("load", arrow(0, -6))),
    legendEntry("open line", path("wire open", "M-8 0H8")),
  ];
}
