// The values at one point of a chart, in words.

import { html, legendEntry, path } from "../dom.js";
import { describe } from "../events.js";
import { amount, count, fixed, perUnit } from "../format.js";
import { duration, secondsAt } from "./axis.js";

const MOST_MARKS = 4;
const GAP_PX = 12;
const WORDS = { "p.u.": perUnit, steps: (value) => fixed(value, 0) };
const MARK_WORDS = {
  start: ({ event }) => `Began: ${describe(event)}`,
  end: ({ event }) => `Ended: ${describe(event)}`,
  seek: () => "The clock was moved",
  bundle: () => "The bundle changed",
};

export const roundsText = (after, last) =>
  last - after > 1
    ? `rounds ${fixed(after + 1, 0)} to ${fixed(last, 0)}`
    : `round ${fixed(last, 0)}`;

function valueText({ low, high }, n, unit) {
  const text = (value) => (WORDS[unit] ?? amount)(value, unit);
  const [least, most] = [text(low[n]), text(high[n])];
  return least === most ? most : `${least.replace(` ${unit}`, "")} to ${most}`;
}

/** `reach` is how many rounds away a mark may be: a dotted line is hard to hit exactly. */
function notes({ series, marks }, n, after, last, reach) {
  const near = marks.filter(({ round }) => round >= after - reach && round < last + reach);
  const missed = series.ders_missed.high[n];
  return [
    series.collapsed.high[n] && "The voltage collapsed",
    missed && `${count(missed, "DER")} missed a round`,
    near.length > MOST_MARKS && count(near.length - MOST_MARKS, "earlier change"),
    ...near.slice(-MOST_MARKS).map((mark) => MARK_WORDS[mark.kind](mark)),
  ].filter(Boolean);
}

/** Fill `box` for point `n`, and put it beside the cursor, which is `x` pixels into `frame`. */
export function showReadout(box, { history, lines, unit, n, frame, x }) {
  const [after, last] = [history.round[n - 1] ?? history.after, history.round[n]];
  const time = history.time[n]?.replace("T", " ").replace(/\.?0{1,3}$/, "") ?? "";
  const reach = (4 * (history.round.at(-1) - history.after)) / frame.clientWidth;
  box.replaceChildren(
    html("p", {}, time),
    html("p", { class: "muted" }, `${roundsText(after, last)} · ${duration(secondsAt(last))} in`),
    ...lines.toReversed().map(({ name, label, style }) => {
      const value = html("span", {}, valueText(history.series[name], n, unit));
      const key = legendEntry(label, path(`line ${style}`, "M-7 0H7"));
      return html("p", { class: "value" }, key, " ", value);
    }),
    ...notes(history, n, after, last, reach).map((text) => html("p", { class: "note" }, text)),
  );
  if (box.parentElement !== frame) frame.append(box);
  box.hidden = false;
  const fitsRight = x + GAP_PX + box.offsetWidth <= frame.clientWidth;
  box.style.left = `${fitsRight ? x + GAP_PX : Math.max(x - GAP_PX - box.offsetWidth, 0)}px`;
}
