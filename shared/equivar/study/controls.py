"""A study's `[[training.control]]` tables, and which of its controls can be tuned."""

from collections.abc import Sequence

from equivar.control.panel import Device, Panel, fault, unfolded
from equivar.errors import InputError, suggestion
from equivar.feeder.levels import is_opendss
from equivar.study.model import Study
from equivar.study.spec import ControlSpec


def by_control(
    tables: Sequence[ControlSpec], panels: Sequence[Panel], origin: str
) -> dict[str, ControlSpec]:
    """By the control's full name. A table may leave out its class, as in "r1".

    Raises `InputError` for each table that fits no control.
    """
    found, problems = dict[str, ControlSpec](), []
    for number, table in enumerate(tables, 1):
        where, wanted = f"{origin}, training.control #{number}", table.name.strip().lower()
        named = [panel for panel in panels if wanted in (panel.name, _short(panel))]
        if not named:
            hint = suggestion(
                wanted, [panel.name if "." in wanted else _short(panel) for panel in panels]
            )
            problems.append(f'{where}: the feeder has no live control "{table.name}".{hint}')
        elif len(named) > 1:
            problems.append(f'{where}: write "{named[0].name}" or "{named[1].name}".')
        elif named[0].name in found:
            problems.append(f"{where}: an earlier table is for {named[0].name} too.")
        else:
            found[named[0].name] = table
            problems += [f"{where}: {cause}." for cause in _bound_faults(table, named[0])]
    if problems:
        raise InputError(*problems)
    return found


def unlocked(study: Study) -> list[Panel]:
    tables = by_control(study.spec.training.control, study.panels, f'study "{study.name}"')
    locked = {name for name, table in tables.items() if table.locked}
    return [panel for panel in study.panels if panel.name not in locked]


def why_not_tunable(study: Study, devices: Sequence[Device]) -> str:
    """Why the settings of none of those devices can be searched; empty if some can."""
    feeder, wanted = study.feeder, " or ".join(devices)
    if not is_opendss(feeder):
        return "only an OpenDSS feeder has regulators and capacitors to tune."
    if not feeder.live:
        return 'its controls are frozen. To tune them, set controls = "live" or "timed".'
    if not any(panel.device in devices for panel in feeder.panels):
        return f"the feeder has no {wanted} that a control moves."
    if not any(panel.device in devices for panel in unlocked(study)):
        return f"[[training.control]] locks all its {wanted}."
    if feeder.on_engine:
        return (
            "tuning takes hundreds of runs, which is too many for the OpenDSS engine. "
            "`equivar check` says what keeps the feeder from the compiled power flow."
        )
    if len(study.train) < 2:
        return "tuning needs a training profile of two steps or more."
    return ""


def _short(panel: Panel) -> str:
    return panel.name.partition(".")[2]


def _bound_faults(table: ControlSpec, panel: Panel) -> list[str]:
    causes = []
    for key, (least, most) in table.bounds.items():
        unit = panel.unit_of(key)
        if key not in panel.settings:
            causes.append(f'{panel.name} has no "{key}". It has {", ".join(panel.settings)}')
        elif cause := fault(key, least, unit) or fault(key, most, unit):
            causes.append(f"each bound of {key} {cause}")
        elif unit == "pf" and unfolded(least) > unfolded(most):
            causes.append(f"the bounds of {key} must run from lagging to leading, as [0.9, -0.95]")
        elif unit != "pf" and least > most:
            causes.append(f"the bounds of {key} must be the least and then the most")
    return causes
