// Numbers as text. The API gives null where there is no solution.

const formats = new Map();

export function fixed(value, digits) {
  if (value == null) return "–";
  if (!formats.has(digits)) {
    const options = { minimumFractionDigits: digits, maximumFractionDigits: digits };
    formats.set(digits, new Intl.NumberFormat("en", { ...options, signDisplay: "negative" }));
  }
  return formats.get(digits).format(value).replace("-", "−");
}

/** About three figures, for watts on a street and megawatts on a feeder alike. */
export function amount(value, unit) {
  const size = Math.abs(value);
  const digits = size >= 99.95 || size === 0 ? 0 : size >= 9.995 ? 1 : size >= 0.1 ? 2 : 3;
  return value == null ? "–" : `${fixed(value, digits)} ${unit}`;
}

/** A number that someone typed, with no zeros added. */
export const plain = (value) =>
  value.toLocaleString("en", { maximumSignificantDigits: 6 }).replace("-", "−");

export const perUnit = (value) => (value == null ? "–" : `${fixed(value, 4)} p.u.`);

export const percent = (share) => `${plain(100 * share)} %`;

export const count = (number, one, many = `${one}s`) =>
  `${fixed(number, 0)} ${number === 1 ? one : many}`;

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
