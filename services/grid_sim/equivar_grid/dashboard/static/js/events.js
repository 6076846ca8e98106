// Each kind of event: the fields of its form, and how to put one into words.

import { count, percent, plain } from "./format.js";

const der = { name: "der", label: "DER", choose: "der" };
const share = (name, label, value, min, max) => ({ name, label, value, min, max, per: 100 });
const ramp = { name: "ramp_rounds", label: "Ramp, rounds", value: 0, min: 0, step: 1 };
const whom = (event) => event.der ?? "every DER";

export const KINDS = {
  outage: {
    title: "Agent outage",
    hint: "The agent is cut off. Its setpoint is held, and then ramps to the fallback.",
    fields: [der],
    words: (e) => `Outage of ${whom(e)}`,
  },
  meter: {
    title: "Meter bias and noise",
    hint: "The agent reads a wrong voltage. Its card shows that reading as a ring.",
    fields: [
      der,
      { name: "bias_pu", label: "Bias, p.u.", value: 0.01, min: -0.5, max: 0.5 },
      { name: "noise_pu", label: "Noise, p.u.", value: 0.002, min: 0, max: 0.5 },
    ],
    words: (e) =>
      `Meter bias ${plain(e.bias_pu)} and noise ${plain(e.noise_pu)} p.u. at ${whom(e)}`,
  },
  delay: {
    title: "Measurement delay",
    hint: "The agent reads an old voltage. A round is half a second.",
    fields: [der, { name: "rounds", label: "Delay, rounds", value: 5, min: 1, step: 1 }],
    words: (e) => `Delay of ${count(e.rounds, "round")} at ${whom(e)}`,
  },
  drop: {
    title: "Dropped messages",
    hint: "When a measurement is lost, the setpoint is held for that round.",
    fields: [der, share("probability", "Dropped, %", 30, 1, 100)],
    words: (e) => `${percent(e.probability)} of messages to ${whom(e)} dropped`,
  },
  cloud: {
    title: "Cloud",
    hint: "Takes a share off the solar power. It does nothing at night.",
    fields: [der, share("depth", "Depth, %", 80, 1, 100), ramp],
    words: (e) => `Cloud of ${percent(e.depth)} over ${whom(e)}`,
  },
  source: {
    title: "Source voltage change",
    hint: "Scales the voltage of every source.",
    fields: [share("scale", "Voltage, %", 98, 50, 150), ramp],
    words: (e) => `Source voltage at ${percent(e.scale)}`,
  },
  switch: {
    title: "Line switching",
    hint: "Name a line to open, one to close, or both. Every bus must stay fed.",
    fields: [
      { name: "open", label: "Open line", list: "lines", many: true },
      { name: "close", label: "Close line", list: "lines", many: true },
    ],
    words: (e) =>
      [
        ...e.open.map((line) => `Line ${line} open`),
        ...e.close.map((line) => `Line ${line} closed`),
      ].join(", "),
  },
  load_noise: {
    title: "Load noise",
    hint: "Each round, loads are scaled at random with this standard deviation.",
    fields: [
      { name: "bus", label: "Bus", list: "buses", placeholder: "every bus" },
      share("std_share", "Deviation, %", 10, 1, 100),
    ],
    words: (e) =>
      `Load noise of ${percent(e.std_share)} at ${e.bus ? `bus ${e.bus}` : "every bus"}`,
  },
  load: {
    title: "Load ramp",
    hint: "A load that builds up over some rounds. Negative power is generation.",
    fields: [
      { name: "bus", label: "Bus", list: "buses", required: true },
      { name: "p_kw", label: "Power, kW", value: "" },
      { ...ramp, value: 60 },
    ],
    words: (e) =>
      `${plain(e.p_kw)} kW${e.q_kvar ? ` and ${plain(e.q_kvar)} kvar` : ""} at bus ${e.bus}`,
  },
};

export const describe = (event) => KINDS[event.kind].words(event);

/** When it acts, or "" for an event that acts at once and until it is removed. */
export function timing(event) {
  return [
    event.step != null && `from step ${event.step}`,
    event.after_rounds && `after ${count(event.after_rounds, "round")}`,
    event.ramp_rounds && `ramped over ${count(event.ramp_rounds, "round")}`,
    event.duration_rounds && `for ${count(event.duration_rounds, "round")}`,
    event.duration_minutes && `for ${plain(event.duration_minutes)} min`,
  ]
    .filter(Boolean)
    .join(", ");
}

export const isLoad = (entry) => entry.active && entry.event.kind === "load";
