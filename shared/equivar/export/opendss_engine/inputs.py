"""What the engine must be given to go through a study's run, and no more.

Whatever follows the model's own shapes is left to them. A DER's power is given only as a share of
its panel, so the script alone decides where the unit is, and how large.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from equivar.arrays import Array, ComplexArray, Indices
from equivar.errors import counted, listing
from equivar.export.opendss_engine.placing import Placing
from equivar.feeder.opendss.dispatch import releasing
from equivar.feeder.opendss.feeder import OpenDssFeeder
from equivar.feeder.opendss.positive import reporting_factor
from equivar.feeder.opendss.shapes import ModelShapes
from equivar.plant.opendss.buses import Port
from equivar.plant.opendss.engine import Engine
from equivar.plant.opendss.injections import LoadBank
from equivar.profiles.shapes import model_profiles, model_shapes
from equivar.study.model import Study

_AS_GIVEN = "%pmpp=1e6 %cutin=0 %cutout=0 effcurve=equivar-level p-tcurve=equivar-level"
"""For a unit with a shape, in a run that has its output from elsewhere."""


class OwnRun(NamedTuple):
    """A run made of steps of the model's own shapes, whatever was then done to its loads."""

    shapes: ModelShapes
    steps: Indices


def own_run(study: Study, feeder: OpenDssFeeder) -> OwnRun | None:
    """None for a run from files or a synthetic day, and for one at another step than the shapes."""
    spec, run = study.spec.profiles, study.run.profiles
    if not (spec and run.per_load and (shapes := model_shapes(feeder))):
        return None
    whole = model_profiles(feeder, (), (spec.run or spec.train)[0], study.spec.seed, "profiles")
    if whole.step_minutes != run.step_minutes:
        return None
    return OwnRun(shapes, np.searchsorted(whole.times, run.times))


class Inputs:
    """For an engine that has run the model and the script, and has not yet solved the run.

    `study` has the DERs as they were rated for the script.
    """

    def __init__(
        self, engine: Engine, study: Study, feeder: OpenDssFeeder, placing: Placing
    ) -> None:
        self._engine, self._study, self._feeder = engine, study, feeder
        self.own = own_run(study, feeder)
        self.given: list[str] = []
        """In words."""
        self.own_generators: dict[str, Array] = {}
        """The kW [steps] that the study has for each unit that is no DER and was left alone."""
        self._scenarios = study.run[0 : len(study.run)]
        self._shared = feeder.circuit.sharing([der.id for der in study.ders]).split(self._scenarios)
        self._banks: list[tuple[LoadBank, Array]] = []
        self._irradiance: dict[str, Array] = {}
        self._give_loads()
        self._give_generators()
        self._give_storage()
        self._give_sun(placing)
        self._source_scale = None if self.own else self._scenarios.source_scale
        if self._source_scale is not None:
            self.given.append("the source's voltage")

    def apply(self, step: int) -> None:
        for bank, powers in self._banks:
            bank.draw(powers[step])
        systems = self._engine.dss.PVsystems
        for name, irradiance in self._irradiance.items():
            systems.Name(name)
            systems.Irradiance(irradiance[step])
        if self._source_scale is not None:
            scale, sources = float(self._source_scale[step]), self._feeder.circuit.sources_pu
            self._engine.do(*(f'edit "{name}" pu={pu * scale}' for name, pu in sources.items()))

    def _give_loads(self) -> None:
        circuit, shared = self._feeder.circuit, self._shared
        differs = np.ones(len(circuit.loads), dtype=bool)
        if self.own:
            step_s = round(60 * self._study.run.profiles.step_minutes)
            own_kva = self.own.shapes.load_kva(self.own.steps.tolist(), step_s)
            differs[:] = ~np.isclose(own_kva, shared.load_kva).all(axis=0)
        loads = [(name, n, 1 + 0j) for n, name in enumerate(circuit.loads) if differs[n]]
        # A fixed load heeds neither its shapes nor LoadMult.
        self._engine.do(*(f'edit "{name}" status=fixed' for name, _, _ in loads))
        (bank := LoadBank(self._engine)).adopt(loads)
        self._draw(bank, shared.load_kva)
        buses = [circuit.buses[self._feeder.buses[n]] for n in shared.rest_buses]
        self._add_loads([bus.ports() for bus in buses], shared.rest_kva)
        if count := len(loads) + len(buses):
            self.given.append(f"the power of {counted(count, 'load')}")

    def _give_generators(self) -> None:
        feeder, spec = self._feeder, self._study.spec.profiles
        drawn_kva = self._shared.generator_kva
        ders = {der.id for der in self._study.ders}
        names = [name for name in feeder.circuit.generator_ports if name not in ders]
        elements = [feeder.generator_elements[name] for name in names]
        if self.own and spec and spec.solar_scale == 1:
            self.own_generators = dict(zip(elements, -drawn_kva.real.T, strict=True))
        elif names:
            self._engine.do(*releasing(self._engine, elements))
            self._engine.do(*(f'disable "{element}"' for element in elements))
            self._add_loads([feeder.circuit.generator_ports[name] for name in names], drawn_kva)
            self.given.append(f"the power of {listing(elements, 3)}")

    def _give_storage(self) -> None:
        """Always, since its charge depends on steps that the run may leave out."""
        engine, circuit, drawn_kva = self._engine, self._feeder.circuit, self._shared.storage_kva
        if not (names := self._feeder.storage):
            return
        if drawn_kva is None:
            nominal = circuit.start()
            nominal.solve()
            active = nominal.dss.CktElement
            kva = [complex(*active.TotalPowers()[:2]) for _ in nominal.each(nominal.dss.Storages)]
            to_total = circuit.phases_per_conductor / reporting_factor(nominal)
            drawn_kva = np.tile(to_total * np.array(kva), (len(self._scenarios), 1))
        engine.do("batchedit storagecontroller..* enabled=no", *releasing(engine, names))
        (bank := LoadBank(engine)).replace_storage()
        self._draw(bank, drawn_kva)
        self.given.append(f"the power of {listing(names, 3)}")

    def _give_sun(self, placing: Placing) -> None:
        self._engine.do("new xycurve.equivar-level npts=2 xarray=[0 1] yarray=[1 1]")
        given, machines = [], {unit.name for unit in self._feeder.generators if not unit.solar}
        for der, kw in zip(self._study.ders, self._scenarios.der_kw.T, strict=True):
            element, is_shaped = placing.element(der), der.id in placing.shaped
            if self.own and (is_shaped or der.id in machines):
                continue
            pmpp_kw = der.p_peak_kw or 1.0
            if is_shaped:
                pmpp_kw = placing.panel(der).pmpp_kw
                self._engine.do(f'edit "{element}" {_AS_GIVEN}')
            self._irradiance[element.partition(".")[2]] = kw / pmpp_kw
            given.append(der.id)
        if given:
            self.given.append(f"the irradiance at {listing(given, 3)}")

    def _add_loads(self, places: Sequence[Sequence[Port]], drawn_kva: ComplexArray) -> None:
        bank = LoadBank(self._engine)
        bank.create((port, n, 1) for n, ports in enumerate(places) for port in ports)
        self._draw(bank, drawn_kva)

    def _draw(self, bank: LoadBank, drawn_kva: ComplexArray) -> None:
        if len(bank.owners):
            powers = bank.split(drawn_kva) / self._feeder.circuit.phases_per_conductor
            self._banks.append((bank, powers))
