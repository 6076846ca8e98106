"""Which generating units have their power set by something other than their shapes."""

from collections.abc import Container, Iterator, Sequence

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
    moving = (control.name for control in controls if control.kind in _MOVED_BY)
    moved = {name for control in moving for name in _listed(engine, control)}
    return tuple(u.name for u in units if u.name in moved or _dispatches_itself(engine, u))


def releasing(engine: Engine, units: Container[str]) -> Iterator[str]:
    """The commands that take `units` out of the engine's enabled controls."""
    for kind, (_, key) in _MOVED_BY.items():
        for control in _enabled(engine, kind):
            listed = _listed(engine, control)
            kept = [name for name in listed if name not in units]
            if kept == listed:
                continue
            if not kept or kind == "gendispatcher":  # whose weights are shares of one target
                yield f'Disable "{control}"'
            else:
                names = kept if kind == "invcontrol" else [name.partition(".")[2] for name in kept]
                yield f'Edit "{control}" {key}=[{" ".join(names)}]'


def _listed(engine: Engine, control: str) -> list[str]:
    """The units that it moves, each with its class."""
    kind, key = _MOVED_BY[control.partition(".")[0]]
    names, classes = items(engine.value(control, key).lower()), (f"{kind}.", "storage.")
    listed = [name if name.startswith(classes) else f"{kind}.{name}" for name in names]
    return listed or _enabled(engine, kind)


def _enabled(engine: Engine, kind: str) -> list[str]:
    engine.dss.Basic.SetActiveClass(kind)
    names = engine.dss.ActiveClass.AllNames() if engine.dss.ActiveClass.Count() else ()
    elements = (f"{kind}.{name.lower()}" for name in names)
    return [name for name in elements if engine.value(name, "enabled").lower() == "yes"]


def _dispatches_itself(engine: Engine, unit: Element) -> bool:
    return unit.kind == "generator" and (
        float(engine.value(unit.name, "dispvalue")) > 0
        or engine.value(unit.name, "usefuel").lower() == "yes"
    )
