// The form that injects a fault.

import { byId, html, setText } from "../dom.js";
import { KINDS } from "../events.js";

export function faultPanel({ study }, act) {
  const kind = byId("fault-kind");
  let inputs;

  function input({
    choose,
    list,
    placeholder = "",
    required = false,
    value,
    min = "",
    max = "",
    step = "any",
  }) {
    if (choose) {
      const options = study.ders.map(({ id }) => html("option", { value: id }, id));
      return html("select", {}, ...options, html("option", { value: "" }, "Every DER"));
    }
    if (list)
      return Object.assign(html("input", { list, placeholder, autocomplete: "off" }), { required });
    return html("input", { type: "number", value, min, max, step, required: "" });
  }

  function showFields() {
    const { fields, hint } = KINDS[kind.value];
    inputs = fields.map((field) => [field, input(field)]);
    byId("fault-fields").replaceChildren(
      ...inputs.map(([field, element]) => html("label", {}, field.label, element)),
    );
    setText(byId("fault-hint"), hint);
  }

  kind.append(
    ...Object.entries(KINDS).map(([value, { title }]) => html("option", { value }, title)),
  );
  kind.onchange = showFields;
  showFields();

  byId("fault-form").onsubmit = (submit) => {
    submit.preventDefault();
    const event = {
      kind: kind.value,
      duration_minutes: byId("fault-minutes").valueAsNumber || null,
    };
    for (const [{ name, many, per = 1 }, { type, value }] of inputs) {
      if (value !== "") event[name] = type === "number" ? value / per : many ? [value] : value;
    }
    act.add(event);
  };
}
