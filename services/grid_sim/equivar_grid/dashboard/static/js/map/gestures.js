// Mouse, touch and keyboard on the map.

const DRAG_PX = 5;
const REACH_PX = { mouse: 16, other: 24 };
const DIRECTIONS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const ZOOM_KEYS = { "+": "in", "=": "in", "-": "out", 0: "fit" };

const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

/** `map` has `moved()`, `point(bus)` and `choose(bus)`. */
export function followPointer(element, camera, map) {
  const pressed = new Map();
  let dragged = false;

  function where(event) {
    const box = element.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }
  const busUnder = (event) =>
    camera.busAt(where(event), REACH_PX[event.pointerType] ?? REACH_PX.other);

  element.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    element.setPointerCapture(event.pointerId);
    pressed.set(event.pointerId, where(event));
    dragged = pressed.size > 1;
  });

  element.addEventListener("pointermove", (event) => {
    const [from, to] = [pressed.get(event.pointerId), where(event)];
    if (!from) return map.point(busUnder(event));
    if (!dragged && distance(from, to) < DRAG_PX) return;
    dragged = true;
    const pivot = [...pressed].find(([id]) => id !== event.pointerId)?.[1];
    if (pivot) camera.zoomBy(distance(to, pivot) / Math.max(distance(from, pivot), 1), pivot);
    else camera.pan(to[0] - from[0], to[1] - from[1]);
    pressed.set(event.pointerId, to);
    map.moved();
  });

  element.addEventListener("pointerup", (event) => {
    const bus = pressed.delete(event.pointerId) && !dragged && busUnder(event);
    if (bus) map.choose(bus);
  });
  element.addEventListener("pointercancel", (event) => pressed.delete(event.pointerId));
  element.addEventListener("pointerleave", () => map.point(undefined));

  element.addEventListener(
    "wheel",
    (event) => {
      const pageCanScroll = event.deltaY >= 0 || scrollY > 0;
      if (camera.zoom === 1 && pageCanScroll && !event.ctrlKey) return;
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30);
      camera.zoomBy(Math.exp(-pixels / (event.ctrlKey ? 100 : 400)), where(event));
      map.moved();
    },
    { passive: false },
  );
}

/** `map` also has `visit(bus)`, `zoom(way, bus)`, `pointed()`, and `start`, the bus to begin at. */
export function followKeys(element, camera, map) {
  element.addEventListener("focus", () => {
    if (element.matches(":focus-visible")) map.visit(map.pointed() ?? map.start);
  });
  element.addEventListener("blur", () => map.point(undefined));

  element.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const [bus, direction] = [map.pointed(), DIRECTIONS[event.key]];
    if (direction) map.visit(bus ? (camera.busBeyond(bus, direction) ?? bus) : map.start);
    else if (event.key in ZOOM_KEYS) map.zoom(ZOOM_KEYS[event.key], bus);
    else if (event.key === "Escape") map.point(undefined);
    else if (event.key !== "Enter" && event.key !== " ") return;
    else if (bus && !event.repeat) map.choose(bus);
    event.preventDefault();
  });
}
