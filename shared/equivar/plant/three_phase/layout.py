"""A network and its ports, renumbered and packed for the kernels, and a check of what they get."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from equivar.arrays import ComplexArray, Indices, Vector
from equivar.plant.kernel_checks import check_indices, check_shapes
from equivar.plant.three_phase.elimination import Pattern, Unsigned, analyse, elimination_order
from equivar.plant.three_phase.load_models import SMOOTH_MODELS
from equivar.plant.three_phase.network import PORT, Entries, Network, Records

_KEPT_LAYOUTS = 16
"""A study's plants share one. Each set of perturbed buses, and each switching, needs another."""

_SHAPES = {
    **dict.fromkeys(["positions", "is_reversed", "operations", "hunts"], "C"),
    **dict.fromkeys(["q_kvar", "der_kw", "der_v_pu"], "SD"),
    **dict.fromkeys(["source_scale", "clock_h", "rounds", "loss_kw", "converged"], "S"),
    "coefficients": "T",
    "factors": "F",
    "kva": "SO",
    "v_pu": "SN",
    **dict.fromkeys(["taps", "operations_so_far"], "SC"),
    "timers_s": "3C",
    "du": "U2L",
    "d_across": "P2L",
    "dv_dq": "ND",
    "der_dv_dq": "DD",
    "dloss_dq": "D",
}
"""In controls, scenarios, DERs, terms, factors, owners, monitored nodes, nodes, ports and lanes."""
_LANE_SHAPES = {
    **dict.fromkeys(["across_pu", "kva"], "P2W"),
    **dict.fromkeys(["source_scale", "change", "converged"], "W"),
    "u": "U2W",
    "sums": "3W",
    "sensed": "R",
    "control_work": "M3C",
}


class Rows(NamedTuple):
    """`Entries` by row."""

    start: Unsigned
    col: Unsigned
    value: ComplexArray
    term: Unsigned


class Layout(NamedTuple):
    pattern: Pattern
    position: Indices
    """Of each of the network's nodes. The ground stays last."""
    source_amps: ComplexArray
    ports: Records
    """The DERs' ports come last, from `first_der_port` on."""
    first_der_port: int
    monitored: Records
    loss: Rows
    loss_signs: Vector
    sensors: Rows
    controls: Records
    terms: Records
    has_one_solution: bool
    """Whether no load jumps with its voltage, so that an iteration ends the same from any start."""


def lay_out(network: Network, other_ports: Records, der_ports: Records) -> Layout:
    """For the network's own loads, `other_ports` and the DERs."""
    return _lay_out(network, other_ports.tobytes(), der_ports.tobytes())


@lru_cache(maxsize=_KEPT_LAYOUTS)
def _lay_out(network: Network, other_ports: bytes, der_ports: bytes) -> Layout:
    ders = np.frombuffer(der_ports, PORT)
    ports = np.concatenate([network.loads, np.frombuffer(other_ports, PORT), ders], dtype=PORT)
    used = ports["into"], ports["out_of"], np.flatnonzero(network.source_amps), network.sensors.col
    active = np.setdiff1d(np.concatenate(used), [network.ground])
    in_active_bus = np.isin(network.node_buses, network.node_buses[active])
    order, position, pattern = _ordered(network, in_active_bus.tobytes())

    def moved(records: Records) -> Records:
        records = records.copy()
        for end in ("into", "out_of"):
            records[end] = position[records[end]]
        return records

    def by_row(entries: Entries, count: int) -> Rows:
        ordered = entries.pick(np.argsort(entries.row, kind="stable"))
        start = np.searchsorted(ordered.row, np.arange(count + 1)).astype(np.uint32)
        col, term = position[ordered.col].astype(np.uint32), ordered.term.astype(np.uint32)
        return Rows(start, col, ordered.value, term)

    return Layout(
        pattern=pattern,
        position=position,
        source_amps=np.append(network.source_amps[order], 0),
        ports=moved(ports),
        first_der_port=len(ports) - len(ders),
        monitored=moved(network.monitored),
        loss=by_row(network.loss, len(network.loss_signs)),
        loss_signs=network.loss_signs,
        sensors=by_row(network.sensors, int(network.controls["sensors"].sum())),
        controls=network.controls,
        terms=network.terms,
        has_one_solution=bool(np.isin(ports["model"], SMOOTH_MODELS).all()),
    )


@lru_cache(maxsize=_KEPT_LAYOUTS)
def _ordered(network: Network, in_active_bus: bytes) -> tuple[Indices, Indices, Pattern]:
    """The nodes in order, their positions, and the factors. DERs at loaded buses change none."""
    admittance, active = _with_nominal_loads(network), np.frombuffer(in_active_bus, bool)
    order, first_core = elimination_order(network.node_buses, admittance, np.flatnonzero(active))
    position = np.append(np.argsort(order), network.ground)
    ordered = admittance._replace(row=position[admittance.row], col=position[admittance.col])
    return order, position, analyse(network.ground, ordered, first_core)


def _with_nominal_loads(network: Network) -> Entries:
    """Y as OpenDSS factors it, without the ground. The loads in it hold a floating star point."""
    loads = network.loads
    a, b = loads["into"].astype(np.int64), loads["out_of"].astype(np.int64)
    y = 1000 * loads["nominal_kva"].conj() * loads["pu_per_volt"] ** 2
    added = np.r_[a, b, a, b], np.r_[a, b, b, a], np.r_[y, y, -y, -y], np.zeros(4 * len(y), int)
    whole = Entries(*map(np.concatenate, zip(network.admittance, added, strict=True)))
    return whole.pick((whole.row != network.ground) & (whole.col != network.ground))


def check_arguments(arguments: Mapping[str, Any]) -> None:
    """A kernel's arrays must fit its layout, as compiled code checks no index and no length."""
    layout = arguments["layout"]
    owners, first_der = layout.ports["owner"], layout.first_der_port
    sizes = {
        "2": 2,
        "3": 3,
        "C": len(layout.controls),
        "D": int(owners[first_der:].max()) + 1 if first_der < len(owners) else 0,
        "F": len(layout.pattern.row) + len(layout.source_amps) - 1,
        "N": len(layout.monitored),
        "P": len(owners),
        "R": len(layout.sensors.start) - 1,
        "T": len(layout.terms),
        "U": len(layout.source_amps),
    }
    arrays = dict(arguments)
    for name in {"gear", "injections", "to"} & set(arguments):
        arrays |= arguments[name]._asdict()
    check_shapes(arrays, _SHAPES, sizes)
    check_shapes(arguments["at"]._asdict(), _LANE_SHAPES, sizes)
    if "rows" in arguments:
        check_indices("rows", arguments["rows"], sizes["S"])
        check_indices("the ports' owners", owners[:first_der], sizes["O"])
    if sizes.get("L", sizes["D"]) < sizes["D"]:
        raise ValueError("du needs a lane for each DER")
