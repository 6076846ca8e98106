// The headline figures, each over that of the uncontrolled twin.

import { byId, setAttributes, setText } from "../dom.js";
import { amount, count, fixed, perUnit } from "../format.js";
import { canCurtail } from "../history/charts.js";
import { bandAt, busVoltages, isOutside } from "../voltage.js";

function show(id, figure, aside, tone = "") {
  const [, main, below] = byId(id).children;
  setText(main, figure);
  setAttributes(main, { class: tone });
  setText(below, aside);
}

const loading = (percent) => (percent == null ? "–" : `${fixed(percent, 1)} %`);

function showCurtailed({ curtailed_kw, p_kw }) {
  const available = Object.values(p_kw).reduce((sum, kw) => sum + kw, 0);
  show("curtailed", amount(curtailed_kw, "kW"), `of ${amount(available, "kW")} available`);
}

/** It appears with the first figure: a feeder with no ratings has none. */
function showLoading({ loading_max_percent: percent, loading_max_branch, uncontrolled }) {
  if (percent !== null) byId("loading").hidden = false;
  setText(byId("loaded-branch"), loading_max_branch ? `of ${loading_max_branch}` : "");
  const aside = `uncontrolled: ${loading(uncontrolled.loading_max_percent)}`;
  show("loading", loading(percent), aside, percent > 100 ? "bad" : "");
}

export function summaryPanel({ study }) {
  byId("curtailed").hidden = !study.ders.some(canCurtail);
  return ({ state, feeder, agents }) => {
    const twin = state.uncontrolled;
    const verdict = (flow) => {
      if (!flow.converged) return "Collapsed";
      const outside = [...busVoltages(study, feeder, flow)].filter(([bus, v]) =>
        isOutside(bandAt(study, bus), v),
      );
      return outside.length ? `${count(outside.length, "bus", "buses")} out of band` : "In band";
    };
    show(
      "verdict",
      verdict(state),
      `uncontrolled: ${verdict(twin).toLowerCase()}`,
      state.in_band ? "good" : "bad",
    );
    const isOutsideSomewhere = (v) =>
      Object.entries(state.voltages_pu).some(
        ([node, own]) => own === v && isOutside(bandAt(study, feeder.nodes[node]), v),
      );
    for (const [id, key] of [
      ["lowest", "v_min_pu"],
      ["highest", "v_max_pu"],
    ]) {
      show(
        id,
        perUnit(state[key]),
        `uncontrolled: ${perUnit(twin[key])}`,
        isOutsideSomewhere(state[key]) ? "bad" : "",
      );
    }
    show("loss", amount(state.loss_kw, "kW"), `uncontrolled: ${amount(twin.loss_kw, "kW")}`);
    showCurtailed(state);
    showLoading(state);

    const byStatus = Map.groupBy(agents, (agent) => agent.status);
    const online = byStatus.get("online")?.length ?? 0;
    byStatus.delete("online");
    const others = [...byStatus].map(([status, group]) => `${status}: ${group.length}`).join(", ");
    show(
      "health",
      `${online} of ${agents.length} online`,
      others || "all answering",
      others ? "bad" : "",
    );
  };
}
