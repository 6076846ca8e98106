// Which part of the feeder is in view, and finding buses by their place on the screen.

const MARGIN_PX = 30;
const MOST_STRETCH = 1.6; // of one axis against the other, to fill the view
const MOST_ZOOM = 400;

function extent(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return { middle: (sorted[0] + sorted.at(-1)) / 2, span: sorted.at(-1) - sorted[0] };
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export class Camera {
  /** `size` is the map's `{width, height}` in pixels, and may change. */
  constructor(buses, size) {
    this.buses = buses;
    this.size = size;
    this.across = extent(buses.map((bus) => bus.x));
    this.up = extent(buses.map((bus) => bus.y));
    this.fit();
  }

  fit() {
    [this.zoom, this.x, this.y] = [1, this.across.middle, this.up.middle];
  }

  /** Pixels to a unit of the feeder's coordinates, across and up. */
  get scales() {
    const room = (px) => Math.max(px - 2 * MARGIN_PX, 1); // the map has no size until it is shown
    const across = room(this.size.width) / this.across.span;
    const up = room(this.size.height) / this.up.span;
    const most = Number.isFinite(Math.min(across, up)) ? MOST_STRETCH * Math.min(across, up) : 1;
    return [this.zoom * Math.min(across, most), this.zoom * Math.min(up, most)];
  }

  place(bus) {
    const [across, up] = this.scales;
    const x = this.size.width / 2 + (bus.x - this.x) * across;
    const y = this.size.height / 2 - (bus.y - this.y) * up;
    return [Math.round(10 * x) / 10, Math.round(10 * y) / 10];
  }

  sees([x, y], margin = 0) {
    return (
      x > margin && y > margin && x < this.size.width - margin && y < this.size.height - margin
    );
  }

  /** The middle of the view stays over the feeder, so that it cannot be lost. */
  pan(dx, dy) {
    const within = (value, { middle, span }) => clamp(value, middle - span / 2, middle + span / 2);
    const [across, up] = this.scales;
    this.x = within(this.x - dx / across, this.across);
    this.y = within(this.y + dy / up, this.up);
  }

  /** The point (x, y) of the screen stays where it is. */
  zoomBy(factor, [x, y] = [this.size.width / 2, this.size.height / 2]) {
    const before = this.zoom;
    this.zoom = clamp(before * factor, 1, MOST_ZOOM);
    if (this.zoom === 1) return this.fit();
    const growth = this.zoom / before - 1;
    this.pan((this.size.width / 2 - x) * growth, (this.size.height / 2 - y) * growth);
  }

  reveal(bus) {
    if (!this.sees(this.place(bus), MARGIN_PX / 2)) [this.x, this.y] = [bus.x, bus.y];
  }

  /** The bus under a pointer, if one is within `reach` pixels. */
  busAt(point, reach) {
    return this.#best(point, (dx, dy) => Math.hypot(dx, dy), reach);
  }

  /** The next bus in the direction (ux, uy), with a liking for those straight ahead. */
  busBeyond(bus, [ux, uy]) {
    const cost = (dx, dy) => {
      const ahead = dx * ux + dy * uy;
      const angle = Math.atan2(dx * uy - dy * ux, ahead);
      return ahead > 0 ? Math.hypot(dx, dy) * (1 + 0.8 * angle ** 2) : Infinity;
    };
    return this.#best(this.place(bus), cost, Infinity);
  }

  #best([x, y], cost, bound) {
    let best;
    for (const bus of this.buses) {
      const [busX, busY] = this.place(bus);
      const found = cost(busX - x, busY - y);
      if (found < bound) [best, bound] = [bus, found];
    }
    return best;
  }
}
