// The headline figures, each over that of the uncontrolled twin.

import { byId, setAttributes, setText } from "../dom.js";
import { amount, count, perUnit } from "../format.js";
import { busVoltages, isOutside } from "../voltage.js";

function show(id, figure, aside, tone = "") {
  const [, main, below] = byId(id).children;
  setText(main, figure);
  setAttributes(main, { class: tone });
  setText(below, aside);
}

export function summaryPanel({ study: { band } }) {
  return ({ state, feeder, agents }) => {
    const twin = state.uncontrolled;
    const verdict = (flow) => {
      if (!flow.converged) return "Collapsed";
      const outside = [...busVoltages(band, feeder, flow).values()].filter((v) =>
        isOutside(band, v),
      );
      return outside.length ? `${count(outside.length, "bus", "buses")} out of band` : "In band";
    };
    show(
      "verdict",
      verdict(state),
      `uncontrolled: ${verdict(twin).toLowerCase()}`,
      state.in_band ? "good" : "bad",
    );
    for (const [id, key] of [
      ["lowest", "v_min_pu"],
      ["highest", "v_max_pu"],
    ]) {
      show(
        id,
        perUnit(state[key]),
        `uncontrolled: ${perUnit(twin[key])}`,
        isOutside(band, state[key]) ? "bad" : "",
      );
    }
    show("loss", amount(state.loss_kw, "kW"), `uncontrolled: ${amount(twin.loss_kw, "kW")}`);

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
