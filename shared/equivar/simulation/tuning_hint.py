"""Whether a baseline gives cause to tune a study's regulators or capacitors."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from equivar.control.panel import Device, Panel
from equivar.errors import counted, listing
from equivar.feeder.base import Feeder
from equivar.feeder.levels import is_opendss, upstream_of_regulators, upstream_of_substation
from equivar.plant.branch import first_in_group
from equivar.simulation.switching import ControlTotal
from equivar.study.controls import unlocked, why_not_tunable
from equivar.study.model import Study

_MANY_A_DAY: dict[Device, int] = {"regulators": 30, "capacitors": 6}
"""Operations of one control. A rule of thumb: more than following the daily load takes."""
_MINUTES_A_DAY = 1440


@dataclass(frozen=True)
class TuningHint:
    devices: tuple[Device, ...]
    reason: str


def tuning_hint(
    study: Study, outside: Collection[str], totals: Sequence[ControlTotal]
) -> TuningHint | None:
    """From the buses that left the band in the study's run, and what its controls did there."""
    if study.spec.training.tune or why_not_tunable(study, tuple(_MANY_A_DAY)):
        return None
    days = max(len(study.run) * study.run.profiles.step_minutes / _MINUTES_A_DAY, 1)
    a_day = {total.name: total.operations / days for total in totals}
    panels = unlocked(study)
    busy = [panel for panel in panels if a_day[panel.name] > _MANY_A_DAY[panel.device]]
    reaching = [
        device
        for device in _MANY_A_DAY
        if not _reach(study.feeder, device, panels).isdisjoint(outside)
    ]
    causes = []
    if reaching:
        causes.append(f"the band is left within reach of the {' and '.join(reaching)}")
    if busy:
        busy.sort(key=lambda panel: -a_day[panel.name])
        counts = listing((f"{panel.name} ({a_day[panel.name]:,.0f})" for panel in busy), 3)
        makes = "makes" if len(busy) == 1 else "make"
        causes.append(f"{counted(len(busy), 'control')} {makes} many operations a day: {counts}")
    if not causes:
        return None
    wanted = {*reaching, *(panel.device for panel in busy)}
    devices = tuple(device for device in _MANY_A_DAY if device in wanted)
    return TuningHint(devices, f"Tuning could help, as {', and '.join(causes)}.")


def _reach(feeder: Feeder, device: Device, panels: Sequence[Panel]) -> set[str]:
    """The buses behind a regulator, or on the same side of the substation as a capacitor."""
    assert is_opendss(feeder)
    own = tuple(panel for panel in panels if panel.device == device)
    if device == "regulators":
        return set(feeder.buses) - set(upstream_of_regulators(replace(feeder, panels=own)))
    stiff = {*feeder.source_buses, *upstream_of_substation(feeder)}
    ends = ((link.from_bus, link.to_bus) for link in feeder.links if link.closed)
    network = first_in_group(filter(stiff.isdisjoint, ends), feeder.buses)
    reached = {network[bus] for panel in own for bus in panel.buses if bus in network}
    return {bus for bus in feeder.buses if network[bus] in reached} - stiff
