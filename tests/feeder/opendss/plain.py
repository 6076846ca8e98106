"""OpenDSS as its own users drive it, sharing no code with the plant."""

from pathlib import Path

import numpy as np

from equivar.plant.opendss.library import opendssdirect

HILLSIDE = Path(__file__).with_name("hillside.dss")
HILLSIDE_STUDY = HILLSIDE.with_suffix(".toml")


class PlainOpenDss:
    def __init__(self, script=None, *, hold=True):
        opendssdirect.Basic.AllowChangeDir(False)
        self.dss = opendssdirect.NewContext()
        if script:
            self.do(
                f'Redirect "{script}"',
                "Solve",
                "Set tolerance=1e-6 miniterations=30 maxiterations=500",
            )
            self._loads = [
                (
                    load.Name(),
                    self.dss.CktElement.BusNames()[0].split(".")[0],
                    load.kW(),
                    load.kvar(),
                )
                for load in self.dss.Loads
            ]
        if script and hold:
            self.do("BatchEdit RegControl..* enabled=no", "BatchEdit CapControl..* enabled=no")

    def do(self, *commands):
        for command in commands:
            self.dss.Text.Command(command)

    def scale_loads(self, factors):
        for name, bus, kw, kvar in self._loads:
            factor = factors.get(bus, 1.0)
            self.do(f"Edit Load.{name} kw={kw * factor} kvar={kvar * factor}")

    def add_generator(self, name, connection):
        self.do(f"New Generator.{name} {connection} model=1 vminpu=0.5 vmaxpu=1.5 kw=0 kvar=0")

    def inject(self, name, kw, kvar):
        self.do(f"Edit Generator.{name} kw={kw} kvar={kvar}")

    def start_afresh(self):
        """Where a load's model jumps at its limit, the answer can depend on the one before."""
        self.do("BuildY")
        self.dss.YMatrix.SolutionInitialized(False)

    def solve(self, nodes):
        """Per-unit voltages of nodes such as `farm.2` and `works.3.1`, and the loss in kW."""
        self.do("Solve")
        assert self.dss.Solution.Converged()
        circuit, v_pu = self.dss.Circuit, []
        volts = np.array(circuit.AllBusVolts()).view(complex)
        volts = dict(zip(circuit.AllNodeNames(), volts, strict=True))
        for node in nodes:
            bus, first, *second = node.split(".")
            circuit.SetActiveBus(bus)
            across = volts[f"{bus}.{first}"] - (volts[f"{bus}.{second[0]}"] if second else 0)
            v_pu.append(abs(across) / (1000 * self.dss.Bus.kVBase() * (3**0.5 if second else 1)))
        return np.array(v_pu), circuit.Losses()[0] / 1000

    def kvar(self, element):
        assert self.dss.Circuit.SetActiveElement(element) >= 0
        return -self.dss.CktElement.TotalPowers()[1]

    def kw(self, element):
        assert self.dss.Circuit.SetActiveElement(element) >= 0
        return -self.dss.CktElement.TotalPowers()[0]

    def taps(self):
        """Each regulator's tap, and then the steps that each controlled capacitor has in."""
        found = [regulator.TapNumber() for regulator in self.dss.RegControls]
        for name in [control.Capacitor() for control in self.dss.CapControls]:
            self.dss.Capacitors.Name(name)
            found.append(sum(self.dss.Capacitors.States()))
        return found

    def set_taps(self, taps):
        """In the order of `taps`. A capacitor has one step."""
        wanted = iter(taps)
        for regulator in self.dss.RegControls:
            if regulator.TapNumber() != (tap := int(next(wanted))):
                regulator.TapNumber(tap)
        for name in [control.Capacitor() for control in self.dss.CapControls]:
            self.dss.Capacitors.Name(name)
            if sum(self.dss.Capacitors.States()) != (state := int(next(wanted))):
                self.dss.Capacitors.States([state])

    def hold_taps(self, taps):
        """As `set_taps`, with the controls off. A tap may lie between two steps."""
        self.do("Set ControlMode=off")
        wanted, windings, capacitors = iter(taps), self.dss.Transformers, self.dss.Capacitors
        for regulator in self.dss.RegControls:
            windings.Name(regulator.Transformer())
            windings.Wdg(regulator.TapWinding())
            low, high = windings.MinTap(), windings.MaxTap()
            windings.Tap((low + high) / 2 + next(wanted) * (high - low) / windings.NumTaps())
        for name in [control.Capacitor() for control in self.dss.CapControls]:
            capacitors.Name(name)
            capacitors.Close()
            steps_in = next(wanted)
            capacitors.States([int(step < steps_in) for step in range(capacitors.NumSteps())])

    def follow(self, shapes, minutes, nodes, mode="static"):
        """The engine's own time series, with a row of multipliers [steps] for each load.

        Gives the voltages, loss and taps of each step.
        """
        for (name, *_), shape in zip(self._loads, shapes, strict=True):
            values = " ".join(map(repr, shape.tolist()))
            self.do(
                f"New LoadShape.{name} npts={len(shape)} minterval={minutes} mult=[{values}]",
                f"Edit Load.{name} daily={name}",
            )
        self.do(f"Set mode=daily stepsize={minutes}m number=1 MaxControlIter=100")
        self.do(f"Set ControlMode={mode}")
        steps = [(*self.solve(nodes), self.taps()) for _ in shapes[0]]
        return [np.array(part) for part in zip(*steps, strict=True)]
