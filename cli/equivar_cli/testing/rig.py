"""What a test of agents needs from any study: curves without training, and a telling load step."""

from typing import NamedTuple

import numpy as np

from equivar.bundle.store import Bundle, bundle_of
from equivar.control.curves import PiecewiseCurve, TanhCurve
from equivar.control.der import Band
from equivar.control.fleet import Fleet
from equivar.errors import InputError
from equivar.simulation.world import World
from equivar.study.certify import coupling_of
from equivar.study.events import Load
from equivar.study.model import Study

_SAMPLED_STEPS = 96
_GENTLE_EPSILON = 0.1
"""Leaves a margin for the delay and noise that tests add."""


def droop_bundle(study: Study) -> Bundle:
    """A certified droop across the band for every DER, slow enough to bear a short delay.

    With `curtail`, p falls from its peak to 0 over half the band's width above the band.
    """
    curves, caps = [], []
    for der, band in zip(study.ders, study.der_bands, strict=True):
        low, high = band.v_min_pu, band.v_max_pu
        curves.append(
            TanhCurve(
                (der.q_max_kvar + der.q_min_kvar) / 2,
                np.array([(der.q_min_kvar - der.q_max_kvar) / 2]),
                np.array([(low + high) / 2]),
                2 / (high - low),
            )
        )
        if der.curtail:
            above_pu = np.array([high, high + (high - low) / 2])
            caps.append(PiecewiseCurve(above_pu, np.array([der.p_peak_kw, 0.0])))
    fleet, coupling = Fleet.of_channels(study.ders, [*curves, *caps], 1.0), coupling_of(study)
    epsilon = min(_GENTLE_EPSILON, coupling.certify(fleet).epsilon / 2)
    return bundle_of(study, fleet, coupling.certify(fleet, epsilon), "droop", {})


class Probe(NamedTuple):
    """Where to disturb a study: a profile step, and a DER's bus."""

    study: Study
    step: int
    der: int

    @classmethod
    def of(cls, study: Study, der_id: str) -> "Probe":
        """At the calmest step."""
        plant, excess = study.plant(), {}
        for step in _sampled_steps(study):
            scenario = study.run[step : step + 1]
            solved = plant.solve(scenario, 0 * scenario.der_kw)
            if solved.converged[0]:
                excess[step] = float(study.limits.excess_pu(solved.v_pu[0]))
        if not excess:
            raise InputError(f'study "{study.name}": its power flow diverges at every step tried.')
        der = [der.id for der in study.ders].index(der_id)
        return cls(study, min(excess, key=excess.__getitem__), der)

    @classmethod
    def in_sun(cls, study: Study, der_id: str) -> "Probe":
        """At the step at which the DER has the most power."""
        der = [der.id for der in study.ders].index(der_id)
        step = max(_sampled_steps(study), key=lambda n: study.run[n : n + 1].der_kw[0, der])
        return cls(study, step, der)

    @property
    def band(self) -> Band:
        """At the DER's bus."""
        return self.study.der_bands[self.der]

    def load_for(self, v_pu: float) -> Load:
        """The load, or generation, that takes the DER's voltage to `v_pu` with the fleet idle."""
        world, der = World(self.study), self.study.ders[self.der]
        bus = self.study.feeder.der_bus(der.bus)
        for number in list(world.entries)[::-1]:
            world.remove(number)
        world.set_clock(self.step, hold=True)
        start = float(world.solved.der_v_pu[0, self.der])

        def share(p_kw: float) -> float:
            """Of the way to `v_pu`; NaN on a collapse."""
            entry = world.add(Load(bus=bus, p_kw=p_kw))
            reached = float(world.solved.der_v_pu[0, self.der])
            world.remove(entry.number)
            return (reached - start) / (v_pu - start)

        short, far = 0.0, float(np.copysign(der.q_max_kvar - der.q_min_kvar, start - v_pu))
        while abs(far) < 1e8 and share(far) < 1:
            short, far = far, 2 * far
        for _ in range(12):
            middle = (short + far) / 2
            short, far = (middle, far) if share(middle) < 1 else (short, middle)
        return Load(bus=bus, p_kw=float(f"{short:.3g}"))


def _sampled_steps(study: Study) -> range:
    return range(0, len(study.run), max(1, len(study.run) // _SAMPLED_STEPS))
