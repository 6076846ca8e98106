// Building elements. Strings only ever become text nodes or attribute values, never markup.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  setAttributes(element, attributes);
  element.append(...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const path = (style, d) => svg("path", { class: style, d });

export function button(label, onclick, attributes = {}) {
  return Object.assign(html("button", { type: "button", ...attributes }, label), { onclick });
}

/** Only what differs is written, so that the browser repaints no more than it must. */
export function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
  }
}

/** Unchanged text keeps its selection, and a screen reader does not say it again. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Call `choose` with the value of whichever button of a group is pressed. */
export function onChoice(group, choose) {
  for (const option of group.children) option.onclick = () => choose(option.value);
}

export function showChoice(group, value) {
  for (const option of group.children) {
    setAttributes(option, { "aria-pressed": option.value === value });
  }
}

/** An entry of a legend: shapes drawn about (0, 0), and what they mean. */
export function legendEntry(label, ...shapes) {
  const box = {
    class: "swatch",
    width: 16,
    height: 16,
    viewBox: "-8 -8 16 16",
    "aria-hidden": true,
  };
  return html("span", {}, svg("svg", box, ...shapes), label);
}

/**
 * A function that shows items in `parent`. A row lives as long as its key, and so keeps the focus.
 * `makeRow(item)` returns `{element, update?, dispose?}`.
 */
export function keyedList(parent, keyOf, makeRow) {
  let rows = new Map();
  return (items, ...context) => {
    const next = new Map(
      items.map((item) => [keyOf(item), rows.get(keyOf(item)) ?? makeRow(item)]),
    );
    for (const [key, row] of rows) {
      if (next.has(key)) continue;
      row.element.remove();
      row.dispose?.();
    }
    rows = next;
    let place = parent.firstChild;
    for (const { element } of rows.values()) {
      if (element === place) place = place.nextSibling;
      else parent.insertBefore(element, place);
    }
    for (const item of items) rows.get(keyOf(item)).update?.(item, ...context);
  };
}

/** Keeps `{width, height}` of an element up to date, and calls `redraw` when they change. */
export function watchSize(element, redraw) {
  const size = { width: 0, height: 0, stop: () => observer.disconnect() };
  const observer = new ResizeObserver(([{ contentRect }]) => {
    if (!contentRect.width) return;
    Object.assign(size, { width: contentRect.width, height: contentRect.height });
    redraw();
  });
  observer.observe(element);
  return size;
}
