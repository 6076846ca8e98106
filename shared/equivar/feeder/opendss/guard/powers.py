"""What each load, storage device and unit draws: in the engine, and by Equivar's own models."""

from collections.abc import Iterator

import numpy as np

from equivar.arrays import ComplexArray, Indices, Vector
from equivar.feeder.opendss.extract import load_ports, steady_ports
from equivar.feeder.opendss.feeder import OpenDssFeeder
from equivar.feeder.opendss.untouched import UntouchedModel
from equivar.plant.opendss.primitives import UnsupportedError
from equivar.plant.three_phase.load_models import LoadModel
from equivar.plant.three_phase.network import PORT
from equivar.plant.three_phase.port_powers import drawn_kva

_AGREEMENT = 1e-4
"""As a share of an element's power. The engine's tolerance moves it a hundredth of that."""
_NOTHING_KVA = 1e-3
_JUMPING = LoadModel.MOTOR, LoadModel.EXPONENTIAL, LoadModel.FIXED_Q
"""Their kvar is not continuous at `v_min` and `v_max`."""


class Elements:
    """The loads, then the storage, then the generating units, on the untouched model's nodes."""

    def __init__(self, model: UntouchedModel, feeder: OpenDssFeeder) -> None:
        self._model, circuit, engine = model, feeder.circuit, model.engine
        self.names = [*circuit.loads, *feeder.storage, *feeder.generator_elements.values()]
        loads_kva = {name: kva for name, (_, kva) in circuit.loads.items()}
        try:
            loads, self.storage_kva = load_ports(engine, loads_kva, circuit.phases_per_conductor)
        except UnsupportedError:  # the engine is then the plant, and only the voltages tell
            loads, self.storage_kva = np.empty(0, PORT), np.zeros(len(feeder.storage), complex)
        units = steady_ports(circuit.generator_ports.values(), engine.node_index() | {"0": 0})
        units["owner"] += len(circuit.loads) + len(feeder.storage)
        self._ports = np.concatenate([loads, units], dtype=PORT)
        self._owners: list[int] = np.unique(self._ports["owner"]).tolist()

        places, conductors = dict[tuple[int, int], int](), list[int]()
        for owner in self._owners:
            engine.dss.Circuit.SetActiveElement(self.names[owner])
            nodes = engine.dss.CktElement.NodeRef()
            conductors += [places.setdefault((owner, node), len(places)) for node in nodes]
        self._ends: Indices = np.array(
            [
                [places.setdefault((owner, node), len(places)) for node in ends]
                for owner, *ends in self._ports[["owner", "into", "out_of"]].tolist()
            ],
            dtype=np.int64,
        ).reshape(-1, 2)
        """Each port's two places. A place is one node of one element."""
        self._conductors = np.array(conductors, dtype=np.int64)
        self._place_owners = np.array([owner for owner, _ in places], dtype=np.int64)

    def differences(
        self, set_kva: ComplexArray, volts: ComplexArray
    ) -> Iterator[tuple[str, ComplexArray, ComplexArray]]:
        """Each element that differs, with the power through its nodes in the engine and here.

        `set_kva` is what Equivar sets each to draw, and `volts` is the engine's present solution.
        """
        theirs, ours = self._in_engine(), self._by_ports(set_kva, volts)
        allowed_kva = _AGREEMENT * np.abs(set_kva)[self._place_owners] + _NOTHING_KVA
        for owner in np.unique(self._place_owners[np.abs(theirs - ours) > allowed_kva]):
            its = self._place_owners == owner
            yield self.names[owner], theirs[its], ours[its]

    def near_a_jump(self, volts: ComplexArray, reach_pu: float) -> list[str]:
        """The loads whose law jumps within `reach_pu` of their voltage."""
        ports, v_pu = self._ports, self._across_pu(volts)
        distance_pu = np.minimum(np.abs(v_pu - ports["v_min"]), np.abs(v_pu - ports["v_max"]))
        near = np.isin(ports["model"], _JUMPING) & (distance_pu < reach_pu)
        return [self.names[owner] for owner in np.unique(ports["owner"][near])]

    def _in_engine(self) -> ComplexArray:
        dss, powers = self._model.engine.dss, list[float]()
        for owner in self._owners:
            dss.Circuit.SetActiveElement(self.names[owner])
            powers.extend(dss.CktElement.Powers())
        kva: ComplexArray = np.array(powers).view(complex)
        return self._model.to_total * self._summed(self._conductors, kva)

    def _by_ports(self, set_kva: ComplexArray, volts: ComplexArray) -> ComplexArray:
        ports = self._ports
        kva = drawn_kva(ports, set_kva[ports["owner"]] * ports["share"], self._across_pu(volts))
        first, second = volts[ports["into"]], volts[ports["out_of"]]
        per_volt = np.divide(kva, first - second, out=np.zeros_like(kva), where=first != second)
        return self._summed(self._ends.T.ravel(), np.r_[first * per_volt, -second * per_volt])

    def _across_pu(self, volts: ComplexArray) -> Vector:
        ports = self._ports
        return np.asarray(abs(volts[ports["into"]] - volts[ports["out_of"]]) * ports["pu_per_volt"])

    def _summed(self, places: Indices, kva: ComplexArray) -> ComplexArray:
        sums = np.zeros(len(self._place_owners), dtype=complex)
        np.add.at(sums, places, kva)
        return sums
