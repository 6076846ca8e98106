"""A model as its script builds it, run by the engine as a time series of its own."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from equivar.arrays import ComplexArray
from equivar.feeder.opendss.feeder import OpenDssFeeder
from equivar.feeder.opendss.positive import reporting_factor
from equivar.plant.opendss.engine import SOLVE, Engine
from equivar.plant.opendss.library import DSSException
from equivar.plant.opendss.switchgear import shape_followers

PROTECTION = ("relay", "recloser", "fuse", "swtcontrol")
_TOLERANCE_PU = 1e-6
"""Voltages to ground on an ungrounded bus flicker by nearly this much, however long it iterates."""


class UntouchedModel:
    """It starts solved at nominal load. No control waits, and none moves that the study holds."""

    def __init__(self, feeder: OpenDssFeeder) -> None:
        self.engine = engine = Engine(feeder.circuit.data)
        engine.run(feeder.untouched)
        held = shape_followers(engine) if feeder.live else ["regcontrol.*", "capcontrol.*"]
        engine.do(*(f'disable "{name}"' for name in held))
        engine.do(f"set controlmode=static tolerance={_TOLERANCE_PU}")
        self.to_total = feeder.circuit.phases_per_conductor / reporting_factor(engine)
        """From a power as the engine reports it to that of all three phases."""
        self._phases, self._step_s = feeder.circuit.phases_per_conductor, 0

    def start(self, mode: str, step_s: int) -> None:
        """From here on it follows its "daily" or "yearly" shapes."""
        self.engine.do(f"set mode={mode} number=1 stepsize={step_s}s controlmode=static")
        self._step_s = step_s

    def switches(self) -> dict[str, list[bool]]:
        """For each protective device, which conductors of the element that it switches are open."""
        dss, found = self.engine.dss, {}
        for devices in dss.Relays, dss.Reclosers, dss.Fuses, dss.SwtControls:
            for name in list(self.engine.each(devices)):
                terminal = int(self.engine.value(name, "switchedterm"))
                dss.Circuit.SetActiveElement(self.engine.value(name, "switchedobj"))
                phases = range(1, dss.CktElement.NumPhases() + 1)
                found[name] = [dss.CktElement.IsOpen(terminal, phase) for phase in phases]
        return found

    def solve(self, step: int) -> bool:
        """Whether the power flow converged and the controls came to rest. Steps may be skipped."""
        solution = self.engine.dss.Solution
        hour, seconds = divmod(step * self._step_s, 3600)
        solution.Hour(hour)
        solution.Seconds(seconds)
        with suppress(DSSException):
            self.engine.do(SOLVE)
            return bool(solution.Converged())
        self.engine.do("")  # until its next command, the engine would abort every solve
        return False

    def drawn_kva(self, elements: Sequence[str]) -> ComplexArray:
        """By storage and generating units. An inverter's is what it is set to, at any voltage."""
        dss, kva = self.engine.dss, np.empty(len(elements), dtype=complex)
        for n, name in enumerate(elements):
            if name.startswith("pvsystem."):
                dss.PVsystems.Name(name.partition(".")[2])
                kva[n] = -self._phases * complex(dss.PVsystems.kW(), dss.PVsystems.kvar())
            elif name.startswith("storage."):
                kw, kvar = (float(self.engine.value(name, key)) for key in ("kw", "kvar"))
                kva[n] = -self._phases * complex(kw, kvar)
            else:
                dss.Circuit.SetActiveElement(name)
                kva[n] = self.to_total * complex(*dss.CktElement.TotalPowers()[:2])
        return kva
