// Placing the map's labels where they cover nothing and cannot be taken for another bus's.

import { svg } from "../dom.js";

const CELL_PX = 3;
const LETTER_PX = 6.6;
const HEIGHT_PX = 10;
const MOST_LINE_CELLS = 200;

function cells([left, top, right, bottom]) {
  const found = [];
  for (let x = Math.floor(left / CELL_PX); x * CELL_PX < right; x++) {
    for (let y = Math.floor(top / CELL_PX); y * CELL_PX < bottom; y++) found.push(10000 * x + y);
  }
  return found;
}

const distance = ([left, top, right, bottom], [x, y]) =>
  Math.hypot(Math.max(left - x, x - right, 0), Math.max(top - y, y - bottom, 0));

/** Which parts of the view are still blank, on a coarse grid. */
export class LabelRoom {
  #taken = new Set();
  #buses = [];

  constructor(camera) {
    this.camera = camera;
  }

  block([x, y], half) {
    this.#take([x - half, y - half, x + half, y + half]);
  }

  addBus(at, radius) {
    this.#buses.push(at);
    this.block(at, radius);
  }

  addLine([x, y], [toX, toY]) {
    const steps = Math.min(Math.hypot(toX - x, toY - y) / CELL_PX, MOST_LINE_CELLS);
    for (let n = 1; n < steps; n++) {
      this.block([x + ((toX - x) * n) / steps, y + ((toY - y) * n) / steps], 0.1);
    }
  }

  /** A list of one label, `gap` away from a point, or of none if no side has room. */
  label([x, y], text, gap, strong) {
    const width = LETTER_PX * text.length + 4;
    const [left, centre, right] = [x - gap - width, x - width / 2, x + gap];
    const [above, level, below] = [y - gap - HEIGHT_PX - 2, y - HEIGHT_PX / 2, y + gap + 2];
    const corners = [
      [centre, above],
      [right, level],
      [centre, below],
      [left, level],
      [right, above + 3],
      [left, above + 3],
      [right, below - 3],
      [left, below - 3],
    ];
    const isOwn = (box) => this.#buses.every((at) => distance(box, at) >= distance(box, [x, y]));
    const box = corners
      .map(([boxX, boxY]) => [boxX, boxY, boxX + width, boxY + HEIGHT_PX])
      .find((candidate) => this.#isBlank(candidate) && (strong || isOwn(candidate)));
    if (!box) return [];
    this.#take(box);
    const place = { x: box[0] + width / 2, y: box[3] - 1, "text-anchor": "middle" };
    return [svg("text", { class: strong ? "strong" : "", ...place }, text)];
  }

  #take(box) {
    for (const cell of cells(box)) this.#taken.add(cell);
  }

  #isBlank(box) {
    const inView = this.camera.sees(box.slice(0, 2)) && this.camera.sees(box.slice(2));
    return inView && !cells(box).some((cell) => this.#taken.has(cell));
  }
}
