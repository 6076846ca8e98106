// A card for each DER: its curves, its operating point and its agent's health.

import { byId, html, keyedList, setAttributes, setText } from "../dom.js";
import { amount, count, perUnit } from "../format.js";
import { canCurtail, derStyle } from "../history/charts.js";
import { curvePlot, voltVar, voltWatt } from "./curve-plot.js";

const FIRST_CARDS = 12;
const MORE_CARDS = 48;
const TONES = {
  online: "good",
  waiting: "warn",
  loading: "warn",
  slow: "warn",
  dead: "bad",
  outage: "bad",
};
const SETPOINTS = {
  held: "Setpoint held",
  ramping: "Ramping to the fallback",
  fallback: "At the fallback",
};

export function dersPanel(live) {
  const { ders, der_bands } = live.study;
  const widest = {
    v_min_pu: Math.min(...der_bands.map((band) => band.v_min_pu)),
    v_max_pu: Math.max(...der_bands.map((band) => band.v_max_pu)),
  };
  const [filter, more] = [byId("der-filter"), byId("der-more")];
  const show = keyedList(
    byId("ders"),
    (item) => item.n,
    ({ der, n }) => card(der, derStyle(ders, n), der_bands[n], widest),
  );
  let limit = FIRST_CARDS;

  function update(next = live) {
    live = next;
    const wanted = filter.value.trim().toLowerCase();
    const items = ders
      .map((der, n) => ({ der, n, agent: live.agents[n] }))
      .filter(({ der, agent }) =>
        `${der.id} ${der.bus} ${agent.status}`.toLowerCase().includes(wanted),
      );
    // Where not all fit, those in trouble come first.
    const calm = ({ der, agent }) =>
      agent.status === "online" && !live.state.oscillating.includes(der.id);
    if (items.length > limit) items.sort((a, b) => calm(a) - calm(b));
    show(items.slice(0, limit), live);
    byId("by-power").hidden = !live.bundle?.inputs.includes("p");
    more.hidden = items.length > 0 && items.length <= limit;
    more.lastChild.hidden = !items.length;
    setText(
      more.firstChild,
      items.length ? `${limit} of ${count(items.length, "DER")}` : "No DER matches.",
    );
  }

  byId("in-kw").hidden = !ders.some((der) => der.curtail);
  filter.hidden = ders.length <= FIRST_CARDS;
  filter.oninput = () => update();
  more.lastChild.onclick = () => {
    limit += MORE_CARDS;
    update();
  };
  return update;
}

function card(der, style, band, widest) {
  const [badge, voltage, setpoint] = [html("span"), html("span"), html("span")];
  const power = html("span");
  const [produced, curtailed] = [html("span"), html("span")];
  const trouble = html("p", { class: "trouble" });
  const plot = curvePlot(der, voltVar(der), style, band, widest);
  const wattPlot = der.curtail ? curvePlot(der, voltWatt(der), style, band, widest) : undefined;
  const title = html("h3", {}, der.id, html("small", {}, `bus ${der.bus}`));
  const element = html(
    "li",
    { class: "card" },
    html("div", { class: "heading" }, title, badge),
    plot.element,
    html("p", { class: "reading" }, voltage, power, setpoint),
    ...(wattPlot ? [wattPlot.element] : []),
    ...(canCurtail(der) ? [html("p", { class: "reading" }, produced, curtailed)] : []),
    trouble,
  );

  function update({ agent }, { state, curves, study }) {
    const answer = agent.response_ms ? `, answers in ${amount(agent.response_ms, "ms")}` : "";
    setText(badge, agent.status);
    setAttributes(badge, {
      class: `badge ${TONES[agent.status]}`,
      title: `${agent.transport ?? "No agent"}${answer}`,
    });
    setText(voltage, perUnit(state.der_v_pu[der.id]));
    power.hidden = !curves?.by_power[der.id] || Boolean(canCurtail(der));
    setText(power, amount(state.p_kw[der.id], "kW"));
    setText(setpoint, amount(state.q_kvar[der.id], "kvar"));
    setText(produced, amount(state.p_produced_kw[der.id], "kW"));
    setText(curtailed, `${amount(state.p_kw[der.id] - state.p_produced_kw[der.id], "kW")} curtailed`);
    setText(trouble, troubles(agent, state, study).join(" · "));
    plot.show(curves, state);
    wattPlot?.show(curves, state);
  }

  return { element, update, dispose: () => (plot.dispose(), wattPlot?.dispose()) };
}

function troubles(agent, state, study) {
  const rejected = Object.values(agent.rejected).reduce((sum, number) => sum + number, 0);
  return [
    state.oscillating.includes(agent.id) && "Oscillating",
    SETPOINTS[agent.setpoint],
    agent.follows_bundle === false && !study.as_is && "Runs its own controller, not this curve",
    agent.missed_rounds && `${count(agent.missed_rounds, "round")} missed`,
    rejected && `${count(rejected, "setpoint")} rejected, last: ${agent.last_rejection.detail}`,
    agent.problem,
  ].filter(Boolean);
}
