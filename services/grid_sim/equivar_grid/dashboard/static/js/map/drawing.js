// Draws the feeder. All buses of a shade are one path, so thousands of buses stay a few elements.

import { path, setAttributes, svg } from "../dom.js";
import { amount } from "../format.js";
import { arrow, busShape, circle, SHADES, shadeOf, square } from "./symbols.js";

const MOST_LABELS = 150;
const NAMED_RADIUS_PX = 4.5; // buses smaller than this are too close together to be named
const CELL_PX = 3;
const LETTER_PX = 6.6;

export function feederDrawing(element, camera, { study, feeder }) {
  const buses = new Map(feeder.buses.map((bus) => [bus.name, bus]));
  const sources = feeder.buses.filter((bus) => bus.source);
  const ders = Object.entries(feeder.der_buses).map(([id, name]) => ({ id, bus: buses.get(name) }));
  const layer = (kind) => new Map(SHADES.map((shade) => [shade, path(`${kind} ${shade}`, "")]));
  const [wires, dots] = [layer("wire"), layer("bus")];
  const [open, marks, labels] = [path("wire open", ""), svg("g"), svg("g", { "aria-hidden": true })];
  element.append(open, ...wires.values(), ...dots.values(), marks, labels);

  const drawn = (links) => links.filter((link) => buses.has(link.from_bus) && buses.has(link.to_bus));
  const spans = drawn(feeder.links).map((link) => [buses.get(link.from_bus), buses.get(link.to_bus)]);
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
    const shades = new Map([...buses.keys()].map((name) => [name, shadeOf(study.band, voltages.get(name))]));
    const outlines = new Map([open, ...wires.values(), ...dots.values()].map((target) => [target, []]));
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
  }

  /** `loads` maps a bus's name to the kW added there. */
  function annotate(loads) {
    const r = radius();
    const ring = ders.length > 30 ? r * 1.7 + 1 : r * 1.3 + 3.5;
    const seen = (bus) => camera.sees(camera.place(bus));
    const loaded = [...loads].map(([name, kw]) => ({ bus: buses.get(name), kw })).filter(({ bus }) => seen(bus));
    const below = (bus, by) => [camera.place(bus)[0], camera.place(bus)[1] + by];
    marks.replaceChildren(
      ...sources.map((bus) => path("source", square(...camera.place(bus), r + 4))),
      ...ders.filter(({ bus }) => seen(bus)).map(({ id, bus }) =>
        svg("path", { class: "der", "data-der": id, d: circle(...camera.place(bus), ring) }),
      ),
      ...loaded.map(({ bus }) => path("load", arrow(...below(bus, ring)))),
    );

    const room = freeRoom(camera);
    const roomy = r >= NAMED_RADIUS_PX;
    const visible = feeder.buses.filter(seen);
    const block = ([x, y], half) => room.take(x - half, y - half, x + half, y + half);
    for (const bus of roomy ? visible : []) block(camera.place(bus), r - 1);
    for (const ends of roomy ? spans.filter((span) => span.some(seen)) : []) {
      const [[x, y], [toX, toY]] = ends.map((bus) => camera.place(bus));
      const steps = Math.min(Math.ceil(Math.hypot(toX - x, toY - y) / CELL_PX), 200);
      for (let n = 1; n < steps; n++) block([x + ((toX - x) * n) / steps, y + ((toY - y) * n) / steps], 0.1);
    }
    for (const { bus } of loaded) block(below(bus, ring + 6), 4);
    const named = ders.filter(({ bus }) => seen(bus));
    const shownDers = roomy || named.length <= 20 ? named : [];
    const labelled = new Set([...sources, ...shownDers.map(({ bus }) => bus)]);
    const wanted = [
      ...loaded.map(({ bus, kw }) => [below(bus, ring + 9), (kw > 0 ? "+" : "") + amount(kw, "kW"), 7, "strong"]),
      ...shownDers.map(({ id, bus }) => [camera.place(bus), id, ring + 2, "strong"]),
      ...sources.filter(seen).slice(0, 20).map((bus) => [camera.place(bus), bus.name, r + 7, "strong"]),
      ...(roomy ? visible : []).filter((bus) => !labelled.has(bus)).map((bus) => [camera.place(bus), bus.name, r + 3, ""]),
    ];
    labels.replaceChildren(...wanted.slice(0, MOST_LABELS).flatMap((entry) => label(room, ...entry)));
  }

  return { paint, annotate };
}

/** A label on the first side of (x, y) that has room, or none. */
function label(room, [x, y], text, gap, style) {
  const [width, height] = [LETTER_PX * text.length, 10];
  const corners = [
    [x - width / 2, y - gap - height - 2],
    [x + gap + 2, y - height / 2],
    [x - width / 2, y + gap + 2],
    [x - gap - width - 2, y - height / 2],
    [x + gap, y - gap - height],
    [x - gap - width, y - gap - height],
    [x + gap, y + gap],
    [x - gap - width, y + gap],
  ];
  const box = corners.map(([left, top]) => [left, top, left + width, top + height]).find((b) => room.has(...b));
  if (!box) return [];
  room.take(...box);
  return [svg("text", { class: style, x: box[0] + width / 2, y: box[3] - 1, "text-anchor": "middle" }, text)];
}

/** Which parts of the view are still blank, on a coarse grid. */
function freeRoom(camera) {
  const taken = new Set();
  function cells(left, top, right, bottom) {
    const found = [];
    for (let x = Math.floor(left / CELL_PX); x * CELL_PX < right; x++) {
      for (let y = Math.floor(top / CELL_PX); y * CELL_PX < bottom; y++) found.push(10000 * x + y);
    }
    return found;
  }
  return {
    has: (...box) =>
      camera.sees(box.slice(0, 2)) && camera.sees(box.slice(2)) && !cells(...box).some((cell) => taken.has(cell)),
    take: (...box) => cells(...box).forEach((cell) => taken.add(cell)),
  };
}
