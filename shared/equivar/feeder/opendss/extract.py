"""From the engine's circuit to the compiled power flow, checked against the engine."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from equivar.arrays import ComplexArray, Indices
from equivar.feeder.opendss import control_settings
from equivar.feeder.opendss.positive import reporting_factor
from equivar.plant.branch import group_numbers
from equivar.plant.opendss.buses import Port
from equivar.plant.opendss.circuit import Circuit
from equivar.plant.opendss.engine import Engine
from equivar.plant.opendss.injections import LoadBank
from equivar.plant.opendss.primitives import (
    Primitive,
    UnsupportedError,
    active_primitive,
    admittance_entries,
    delivering,
    loss_entries,
)
from equivar.plant.opendss.ratings import gauges_of, read_limits
from equivar.plant.opendss.switchgear import find_devices, moving_parts, switchgear_of
from equivar.plant.three_phase.load_models import LoadModel
from equivar.plant.three_phase.loading import MovingGauges
from equivar.plant.three_phase.network import PORT, Network, Records
from equivar.plant.three_phase.plant import ThreePhasePlant

_SHORT_PU = 1e-9
"""On 1 MVA. Below this impedance, joining a line's ends is more exact than inverting it."""
_AGREEMENT_PU = 1e-6
"""A hundredth of what counts as a violation."""
_AGREEMENT_BESIDE_SHORTS_PU = 1e-3
"""The engine does invert such a line, and its own voltages are then only this good."""
_CHECKING_ITERATIONS = 20
_ZIP_FIELDS = "p_z", "p_i", "p_p", "q_z", "q_i", "q_p", "v_cutoff"


@dataclass(frozen=True, eq=False)
class Compiled:
    circuit: Circuit
    network: Network
    node_of: Mapping[str, int]
    """The network's node for each of the engine's, such as `675.2`, and for the ground, `0`."""
    names: tuple[str, ...]
    """Of the monitored ports."""
    gauges: MovingGauges
    agreement_pu: float
    """How close to the engine's voltages it is held."""

    def plant(
        self, ders: Mapping[str, tuple[Port, ...]], controls: Records | None = None
    ) -> ThreePhasePlant:
        generators = [p for name, p in self.circuit.generator_ports.items() if name not in ders]
        ports = steady_ports(generators, self.node_of), steady_ports(ders.values(), self.node_of)
        sharing = self.circuit.sharing(ders)
        return ThreePhasePlant(
            self.network, self.names, sharing, *ports, self.gauges, controls=controls
        )


def compile_circuit(
    circuit: Circuit, engine: Engine, *, live: bool, timed: bool = False
) -> Compiled:
    """`engine` has just been started from `circuit`, and is of no use afterwards.

    Raises `UnsupportedError` unless the result solves the engine's own equations at nominal load.
    """
    dss, scale = engine.dss, circuit.phases_per_conductor
    settled_volts = dict(zip(engine.node_index(), engine.vectors()[0][1:].tolist(), strict=False))
    engine.do("set controlmode=off")
    engine.solve()
    index = engine.node_index()
    if sources := list(engine.each(dss.Isource)):
        raise UnsupportedError(f"{sources[0]} is a current source")
    loads_kva = {name: kva for name, (_, kva) in circuit.loads.items()}
    loads, fixed_kva = load_ports(engine, loads_kva, scale)
    source_amps, parts = _source_amps(engine), {p.name: [p] for p in _primitives(engine)}

    devices = find_devices(engine) if live else []
    switchgear = switchgear_of(engine, devices)
    moving, terms = moving_parts(engine, devices)
    engine.solve()
    parts |= moving
    controls, sensors = control_settings.read_controls(engine, devices, parts)
    if controls["reversible"].any():  # the generators, which have since left, set the direction
        engine.vectors()[0][1:] = [settled_volts.get(name, 0j) for name in index]
        pairs = zip(devices, controls, strict=True)
        turned = [control_settings.is_reversed(engine, *pair) for pair in pairs]
        switchgear = replace(switchgear, is_reversed=np.array(turned))

    watched = {control_settings.watched_element(engine, device) for device in devices}
    buses = ["", *(name.rpartition(".")[0] for name in index)]
    shorts = _shorts(circuit, buses, (part[0] for part in parts.values()), watched)
    node = _joined_nodes(len(buses), shorts.values())
    parts = {name: part for name, part in parts.items() if name not in shorts}
    gauges = gauges_of(*read_limits(engine, circuit.rated_lines), parts)
    gauges = replace(gauges, amps=gauges.amps._replace(col=node[gauges.amps.col]))
    primitives = [p for part in parts.values() for p in part]
    # One conductor of a positive-sequence model stands for three in parallel.
    primitives = [replace(p, y=p.y * scale) for p in primitives] if scale != 1 else primitives
    admittance, (loss, loss_signs) = admittance_entries(primitives), loss_entries(primitives)
    ground, node_of = int(node[0]), {name: int(node[n]) for name, n in (index | {"0": 0}).items()}
    amps, node_buses = np.zeros(ground + 1, dtype=complex), np.empty(ground + 1, dtype=np.int64)
    np.add.at(amps, node, source_amps * scale)
    node_buses[node] = np.unique(buses, return_inverse=True)[1]
    for end in ("into", "out_of"):
        loads[end] = node[loads[end]]
    monitored = [bus.ports() for bus in circuit.buses.values()]
    network = Network(
        node_buses=node_buses[:ground],
        admittance=admittance._replace(row=node[admittance.row], col=node[admittance.col]),
        source_amps=amps[:ground],
        loss=loss._replace(col=node[loss.col]),
        loss_signs=loss_signs,
        loads=loads,
        fixed_kva=fixed_kva,
        monitored=steady_ports(monitored, node_of),
        controls=controls,
        terms=terms,
        sensors=sensors._replace(col=node[sensors.col]),
        switchgear=switchgear,
        timed=timed,
    )
    names = tuple(port.name for bus in monitored for port in bus)
    agreement_pu = _AGREEMENT_BESIDE_SHORTS_PU if shorts else _AGREEMENT_PU
    compiled = Compiled(circuit, network, node_of, names, gauges, agreement_pu)
    _check(compiled, engine, node, steady_ports(monitored, index | {"0": 0}))
    return compiled


def steady_ports(groups: Iterable[Sequence[Port]], node_of: Mapping[str, int]) -> Records:
    """Each group is one owner, which shares a constant power evenly among its ports.

    `node_of` numbers nodes such as `675.2`, and the ground under the name `0`.
    """
    rows = [
        (
            *(node_of[f"{port.bus}.{node}" if node else "0"] for node in port.pair),
            *(1 / port.base_v, owner, 1 / len(group)),
        )
        for owner, group in enumerate(groups)
        for port in group
    ]
    ports = np.zeros(len(rows), PORT)
    ports[["into", "out_of", "pu_per_volt", "owner", "share"]] = rows
    return ports


def load_ports(
    engine: Engine, loads_kva: Mapping[str, complex], phases_per_conductor: int
) -> tuple[Records, ComplexArray]:
    """The ports of those loads and then of any storage, and what the storage now draws.

    Nodes have the engine's numbers.
    """
    dss, parts, fixed_kva = engine.dss, [], []
    loads, to_total = dss.Loads, phases_per_conductor / reporting_factor(engine)
    for owner, (name, kva) in enumerate(loads_kva.items()):
        loads.Name(name.removeprefix("load."))
        ports = _active_ports(engine, name, owner, kva, loads.kV(), is_delta=loads.IsDelta())
        ports["model"] = model = loads.Model()
        ports["v_min"], ports["v_max"] = loads.Vminpu(), loads.Vmaxpu()
        ports["v_low"] = float(dss.Properties.Value("vlowpu"))
        if model == LoadModel.EXPONENTIAL:
            ports["p_exponent"], ports["q_exponent"] = loads.CVRwatts(), loads.CVRvars()
        elif model == LoadModel.ZIP:
            for field, value in zip(_ZIP_FIELDS, loads.ZipV(), strict=True):
                ports[field] = value
        parts.append(ports)
    for owner, name in enumerate(list(engine.each(dss.Storages)), len(loads_kva)):
        if engine.value(name, "model") != "1":
            raise UnsupportedError(f"{name} is not of constant power (model=1)")
        kva = complex(*dss.CktElement.TotalPowers()[:2]) * to_total
        kv, is_delta = float(engine.value(name, "kv")), engine.value(name, "conn") == "delta"
        ports = _active_ports(engine, name, owner, 0j, kv, is_delta=is_delta)
        ports["model"] = LoadModel.STORAGE
        ports["v_min"], ports["v_max"] = (
            float(engine.value(name, k)) for k in ("vminpu", "vmaxpu")
        )
        parts.append(ports)
        fixed_kva.append(kva)
    joined = np.frombuffer(
        bytearray().join(part.tobytes() for part in parts), PORT
    )  # `concatenate` would match every field
    return joined, np.array(fixed_kva, dtype=complex)


def _active_ports(
    engine: Engine, name: str, owner: int, kva: complex, kv: float, *, is_delta: bool
) -> Records:
    active = engine.dss.CktElement
    if active.IsOpen(1, 0):
        raise UnsupportedError(f"{name} has an open conductor")
    phases, nodes = active.NumPhases(), list(active.NodeRef())
    ports = np.zeros(phases, PORT)
    ports["into"] = nodes[:phases]
    ports["out_of"] = [*nodes[1:], nodes[0]][:phases] if is_delta else nodes[-1]
    between_phases = not is_delta and phases in (2, 3)
    ports["pu_per_volt"] = (sqrt(3) if between_phases else 1.0) / (1000 * kv)
    ports["owner"], ports["share"], ports["nominal_kva"] = owner, 1 / phases, kva / phases
    return ports


def _primitives(engine: Engine) -> list[Primitive]:
    dss = engine.dss
    found = list(delivering(engine))
    found += [active_primitive(engine, n, is_lossy=False) for n in engine.each(dss.Vsources)]
    dss.Basic.SetActiveClass("fault")
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
        if engine.value(f"fault.{name}", "enabled").lower() == "yes":
            found.append(active_primitive(engine, f"fault.{name}", is_lossy=False))
    for primitive in found:
        if np.abs(primitive.y - primitive.y.T).max() > 1e-9 * np.abs(primitive.y).max():
            raise UnsupportedError(f"the impedance of {primitive.name} is not symmetric")
    return found


def _source_amps(engine: Engine) -> ComplexArray:
    engine.dss.dss_lib.YMatrix_ZeroInjCurr()
    engine.dss.dss_lib.YMatrix_GetSourceInjCurrents()
    return engine.vectors()[1].copy()


def _shorts(
    circuit: Circuit, buses: list[str], primitives: Iterable[Primitive], watched: Collection[str]
) -> dict[str, Indices]:
    """[2, conductors] the ends of each line of next to no impedance whose current nothing reads."""
    found = {}
    for primitive in primitives:
        bus, is_series = circuit.buses.get(buses[primitive.nodes[0]]), primitive.is_lossy
        if bus and is_series and primitive.name.startswith(("line.", "reactor.")):
            ends = primitive.nodes.reshape(2, -1)
            base_ohm = 3 * bus.base_v**2 / 1e6
            least_pu = np.abs(primitive.y.diagonal(ends.shape[1])).min() * base_ohm
            if least_pu > 1 / _SHORT_PU and ends.all() and primitive.name not in watched:
                found[primitive.name] = ends
    return found


def _joined_nodes(count: int, shorts: Iterable[Indices]) -> Indices:
    """The network's node for each of the engine's. The ground goes from first to last."""
    group = group_numbers(count, [pair for ends in shorts for pair in ends.T])
    return np.asarray((group - group[0] - 1) % (group.max() + 1))


def _check(compiled: Compiled, engine: Engine, node: Indices, ports: Records) -> None:
    """The engine iterates from the compiled solution, and must stay there.

    Its own start could lead elsewhere: some load models jump at their limits, so a load just
    beside one has two solutions.
    """
    plant = compiled.plant({})
    nominal = compiled.circuit.sharing({}).nominal()
    nominal = replace(nominal, extra_kva=None, taps=compiled.network.switchgear.positions[None])
    if (ours := plant.node_volts(nominal)) is None:
        raise UnsupportedError("the compiled power flow diverges at nominal load")
    circuit, bank = compiled.circuit, LoadBank(engine)
    scale = circuit.phases_per_conductor
    bank.adopt([(name, n, 1) for n, name in enumerate(circuit.loads)])
    if circuit.loads:  # with the script's LoadMult in them
        bank.draw(bank.split(np.array([[kva / scale for _, kva in circuit.loads.values()]]))[0])
    volts = engine.vectors()[0]
    volts[:] = ours[node]
    for _ in range(_CHECKING_ITERATIONS):
        engine.iterate()
    moved = volts - ours[node]
    gaps_pu = np.abs(moved[ports["into"]] - moved[ports["out_of"]]) * ports["pu_per_volt"]
    if not gaps_pu.max() <= compiled.agreement_pu:
        raise UnsupportedError(
            f"at nominal load the two differ by {gaps_pu.max():.1g} p.u. at "
            f"{compiled.names[gaps_pu.argmax()]}"
        )
