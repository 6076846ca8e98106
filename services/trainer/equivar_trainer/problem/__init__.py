"""What a fit needs of a study: its scenarios, plants, and the limits on its curves."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from equivar.arrays import Matrix, Vector
from equivar.control.certificate import Loop
from equivar.control.channels import Channels
from equivar.control.der import Ratings
from equivar.progress import Progress, ambient_stage, quiet
from equivar.study.certify import Coupling
from equivar.study.model import Study
from equivar.study.spec import UncertaintySpec
from equivar.study.uncertainty import Plants
from equivar_trainer.opf import Opf, solve_opf
from equivar_trainer.problem.scenarios import TrainingSet, training_set

_SETTLING_EPSILON = 0.06
"""Curves stay gentle enough for this ε, which leaves under 0.1 % of a step after a minute."""
_CAPPED_SETTLING_EPSILON = 0.05
"""As that, where caps share the loop gain. It leaves 0.2 % of a step after a minute."""
_CAP_STEEPNESS = 2.0
"""A cap crosses its range this many times sooner than a q, as a gentle one wastes more energy."""
_MARGIN = 1.25
"""On the loop gain, for operating points worse than those checked."""


class CurveLimits(NamedTuple):
    """Of the curves of one kind of channel."""

    ranges: Ratings
    """Of their values, which a shape takes as ranges of q."""
    slope_caps: Vector


class Problem:
    """Each part is built once, when it is first needed. None of them reads the run profile."""

    def __init__(self, study: Study, *, for_export: bool = False) -> None:
        """`for_export` keeps the curves gentle enough for `Coupling.in_the_field`."""
        self._for_export = for_export
        self.study, self.ratings, self.plants = study, Ratings.of(study.ders), Plants(study)
        self.uncertainty = study.spec.uncertainty or UncertaintySpec()
        self._opf: Opf | None = None

    @cached_property
    def coupling(self) -> Coupling:
        with ambient_stage("Solving the training profile without control"):
            coupling = Coupling.of(self.study, self.plants)
        return coupling.in_the_field(self.study.ders) if self._for_export else coupling

    @cached_property
    def base(self) -> TrainingSet:
        return training_set(self.study, self.coupling.idle)

    @cached_property
    def channels(self) -> Channels:
        """Every setpoint that can move in the `base` scenarios."""
        return Channels.of(self.ratings, self.base.scenarios.der_kw)

    def opf(self, progress: Progress) -> Opf:
        """Of the `base` scenarios."""
        if self._opf is None:
            plant, limits = self.plants.get(), self.study.limits
            self._opf = solve_opf(plant, self.base.scenarios, self.ratings, limits, progress)
        return self._opf

    def opf_points(self, progress: Progress) -> tuple[Matrix, Matrix, Vector]:
        """Each DER's voltage and q [S, D], and the weights [S], wherever the `opf` converged."""
        opf = self.opf(progress)
        solved = opf.solutions.converged
        return opf.solutions.der_v_pu[solved], opf.q_kvar[solved], self.base.weights[solved]

    @cached_property
    def bands(self) -> Matrix:
        """[2, D] the lowest and highest voltage that each DER's curves are laid out for.

        They are the band at its bus. An exempt bus may be anywhere, so there they also span the
        voltages that the OPF leaves it at.
        """
        study = self.study
        bands = np.array([[band.v_min_pu, band.v_max_pu] for band in study.der_bands]).T
        buses = (study.feeder.der_bus(der.bus) for der in study.ders)
        if exempt := [n for n, bus in enumerate(buses) if not study.bus_bands.get(bus, study.band)]:
            seen_pu = np.vstack([bands, self.opf_points(quiet)[0]])[:, exempt]
            bands[:, exempt] = seen_pu.min(axis=0), seen_pu.max(axis=0)
        return bands

    @cached_property
    def limits(self) -> tuple[CurveLimits, ...]:
        """Of the curves of q, and then of those of the caps if any DER has `curtail`.

        The slope caps keep the certificate at the wanted ε. Every curve of a kind may cross its
        whole range over the same span of voltage.
        """
        spec, ratings, top_kw = self.study.spec.training, self.ratings, np.empty(0)
        if ratings.curtails.any():
            top_kw = Channels.of(ratings, self.study.train.peak_der_kw()[None]).capped_kw
        spans = ratings.span_kvar, top_kw * _CAP_STEEPNESS
        settling = _CAPPED_SETTLING_EPSILON if len(top_kw) else _SETTLING_EPSILON
        epsilon = spec.epsilon or settling / np.sqrt(1 + 2 * spec.delay_rounds)
        slopes = np.concatenate(spans) * _MARGIN
        loops = [Loop.of(matrix, slopes) for matrix in self.coupling.matrices(ratings.curtails)]
        factor = _largest_factor(loops, epsilon, spec.delay_rounds)
        of_q = CurveLimits(
            ratings, np.minimum(factor * spans[0], spec.max_slope_kvar_per_pu or np.inf)
        )
        cap_ranges = Ratings(0 * top_kw, top_kw, np.full_like(top_kw, np.inf))
        return (of_q, CurveLimits(cap_ranges, factor * spans[1])) if len(top_kw) else (of_q,)


def slope_caps(study: Study) -> Vector:
    """[D] kvar per p.u., as in `Problem.limits`."""
    return Problem(study).limits[0].slope_caps


def _largest_factor(loops: list[Loop], epsilon: float, delay_rounds: int) -> float:
    """On the slopes, at which every loop is still stable at `epsilon`. By bisection."""
    low, high = 1e-3, 1e6
    for _ in range(40):
        middle = np.sqrt(low * high)
        bound = min(loop.scaled(middle).largest_stable_step(delay_rounds) for loop in loops)
        low, high = (middle, high) if bound > epsilon else (low, middle)
    return low
