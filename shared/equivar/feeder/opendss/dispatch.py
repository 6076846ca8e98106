"""Which generating units have their power set by something other than their shapes."""

from collections.abc import Sequence

from equivar.plant.opendss.engine import Engine, items
from equivar.plant.opendss.wiring import Element

DISPATCHERS = ("invcontrol", "expcontrol", "gendispatcher", "storagecontroller", "espvlcontrol")
_MOVED_BY = {
    "invcontrol": ("pvsystem", "derlist"),
    "expcontrol": ("pvsystem", "pvsystemlist"),
    "gendispatcher": ("generator", "genlist"),
}
"""The class that each kind of control moves, and its list of them. An empty list means all."""


def dispatched_units(
    engine: Engine, controls: Sequence[Element], units: Sequence[Element]
) -> tuple[str, ...]:
    """Those that one of `controls` moves, and Generators that run on load, price or fuel."""
    moved = set[str]()
    for control in controls:
        if control.kind in _MOVED_BY:
            kind, key = _MOVED_BY[control.kind]
            listed = items(engine.value(control.name, key).lower())
            moved |= {*listed, *(f"{kind}.{name}" for name in listed)}
            moved |= {unit.name for unit in units if unit.kind == kind and not listed}
    return tuple(u.name for u in units if u.name in moved or _dispatches_itself(engine, u))


def _dispatches_itself(engine: Engine, unit: Element) -> bool:
    return unit.kind == "generator" and (
        float(engine.value(unit.name, "dispvalue")) > 0
        or engine.value(unit.name, "usefuel").lower() == "yes"
    )
