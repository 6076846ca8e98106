// Draws the feeder. All buses of a shade are one path, so thousands of buses stay a few elements.

import { path, setAttributes, svg } from "../dom.js";
import { amount } from "../format.js";
import { bandAt } from "../voltage.js";
import { LabelRoom } from "./labels.js";
import { arrow, busShape, circle, SHADES, shadeOf, square } from "./symbols.js";

const MOST_NAMES = 200;
const NAMED_RADIUS_PX = 4.5; // buses smaller than this are too close together to be named

const signed = (kw) => (kw > 0 ? "+" : "") + amount(kw, "kW");

export function feederDrawing(element, camera, { study, feeder }) {
  const buses = new Map(feeder.buses.map((bus) => [bus.name, bus]));
  const sources = feeder.buses.filter((bus) => bus.source);
  const ders = Object.entries(feeder.der_buses).map(([id, name]) => ({ id, bus: buses.get(name) }));
  const layer = (kind) => new Map(SHADES.map((shade) => [shade, path(`${kind} ${shade}`, "")]));
  const [wires, dots] = [layer("wire"), layer("bus")];
  const [open, marks, labels] = [
    path("wire open", ""),
    svg("g"),
    svg("g", { "aria-hidden": true }),
  ];
  element.append(open, ...wires.values(), ...dots.values(), marks, labels);

  const drawn = (links) =>
    links.filter((link) => buses.has(link.from_bus) && buses.has(link.to_bus));
  const spans = drawn(feeder.links).map((link) => [
    buses.get(link.from_bus),
    buses.get(link.to_bus),
  ]);
  const lengths = spans
    .map(([from, to]) => Math.hypot(from.x - to.x, from.y - to.y))
    .filter(Boolean)
    .sort((a, b) => a - b);

  /** As large as the usual line and the room for each bus allow. */
  function radius() {
    const line = (lengths[lengths.length >> 1] ?? Infinity) * Math.min(...camera.scales);
    const room = camera.zoom * Math.sqrt((camera.size.width * camera.size.height) / buses.size);
    return Math.round(10 * Math.min(Math.max(Math.min(line / 3.5, room / 9), 1.8), 5.5)) / 10;
  }

  function paint(links, voltages) {
    const r = radius();
    const shades = new Map(
      [...buses.keys()].map((name) => [name, shadeOf(bandAt(study, name), voltages.get(name))]),
    );
    const outlines = new Map(
      [open, ...wires.values(), ...dots.values()].map((target) => [target, []]),
    );
    for (const link of drawn(links)) {
      const [from, to] = [link.from_bus, link.to_bus].map((name) => camera.place(buses.get(name)));
      const middle = [(from[0] + to[0]) / 2, (from[1] + to[1]) / 2];
      const half = (name) => outlines.get(link.closed ? wires.get(shades.get(name)) : open);
      half(link.from_bus).push(`M${from}L${middle}`);
      half(link.to_bus).push(`M${to}L${middle}`);
    }
    for (const [name, shade] of shades) {
      const at = camera.place(buses.get(name));
      if (camera.sees(at, -10)) outlines.get(dots.get(shade)).push(busShape(shade, ...at, r));
    }
    for (const [target, parts] of outlines) setAttributes(target, { d: parts.join("") });
    element.style.setProperty("--wire", `${Math.max(1, r / 2.2)}px`);
    element.classList.toggle("dense", r < 3);
  }

  /** `loads` maps a bus's name to the kW added there. */
  function annotate(loads) {
    const r = radius();
    const ring = ders.length > 30 ? 1.7 * r + 0.5 : 1.3 * r + 3.5;
    const seen = (bus) => camera.sees(camera.place(bus));
    const loaded = [...loads]
      .map(([name, kw]) => ({ bus: buses.get(name), kw }))
      .filter(({ bus }) => seen(bus));
    const visibleDers = ders.filter(({ bus }) => seen(bus));
    const below = (bus, by) => [camera.place(bus)[0], camera.place(bus)[1] + by];
    marks.replaceChildren(
      ...sources.map((bus) => path("source", square(...camera.place(bus), r + 4))),
      ...visibleDers.map(({ id, bus }) =>
        svg("path", { class: "der", "data-der": id, d: circle(...camera.place(bus), ring) }),
      ),
      ...loaded.map(({ bus }) => path("load", arrow(...below(bus, ring)))),
    );

    const roomy = r >= NAMED_RADIUS_PX;
    const named = roomy ? feeder.buses.filter(seen) : [];
    const shownDers = roomy || visibleDers.length <= 20 ? visibleDers : [];
    const marked = new Set([...sources, ...shownDers.map(({ bus }) => bus)]);
    const room = new LabelRoom(camera);
    for (const bus of named) room.addBus(camera.place(bus), r - 1);
    for (const { bus } of loaded) room.block(below(bus, ring + 6), 4);
    for (const ends of roomy ? spans.filter((span) => span.some(seen)) : []) {
      room.addLine(...ends.map((bus) => camera.place(bus)));
    }
    labels.replaceChildren(
      ...loaded.flatMap(({ bus, kw }) => room.label(below(bus, ring + 9), signed(kw), 7, true)),
      ...shownDers.flatMap(({ id, bus }) => room.label(camera.place(bus), id, ring + 2, true)),
      ...sources.flatMap((bus) => room.label(camera.place(bus), bus.name, r + 7, true)),
      ...named
        .filter((bus) => !marked.has(bus))
        .slice(0, MOST_NAMES)
        .flatMap((bus) => room.label(camera.place(bus), bus.name, r + 3, false)),
    );
  }

  return { paint, annotate };
}
