"""Active power as further controls, so that the OPF and the fit treat p as they treat q."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from equivar.arrays import Indices, Matrix, Vector
from equivar.control.fleet import Fleet
from equivar.control.ratings import Ratings
from equivar.plant.base import (
    Linearisation,
    LinearModel,
    Plant,
    Scenarios,
    Solutions,
    Switchgear,
    chunks,
)
from equivar.study.model import Study


@dataclass(frozen=True, eq=False)
class Channels:
    """The K setpoints of a fleet: each DER's q in kvar, and then the p in kW of `powered`."""

    ratings: Ratings
    powered: Indices
    """The DERs that may be capped, and then those whose p only reactive priority can clip."""
    top_kw: Vector
    """The most power of each of those."""

    @classmethod
    def of(cls, ratings: Ratings, available_kw: Matrix) -> "Channels":
        """For scenarios with the available powers [S, D]."""
        most_kw = np.maximum(available_kw.max(axis=0, initial=0.0), ratings.curtail_kw)
        most_kvar = np.maximum(ratings.q_max_kvar, -ratings.q_min_kvar)
        clipped = (np.hypot(most_kw, most_kvar) > ratings.clipping_kva) & (most_kw > 0)
        powered = np.r_[
            np.flatnonzero(ratings.curtails), np.flatnonzero(clipped & ~ratings.curtails)
        ]
        return cls(ratings, powered, most_kw[powered])

    def __len__(self) -> int:
        return len(self.readers)

    @property
    def ders(self) -> int:
        return len(self.ratings.s_kva)

    @cached_property
    def readers(self) -> Indices:
        """[K] the DER of each."""
        return np.concatenate([np.arange(self.ders), self.powered])

    @property
    def span(self) -> Vector:
        return np.concatenate([self.ratings.span_kvar, self.top_kw])

    @property
    def clipping_kva(self) -> Vector:
        """[K] for a p that gives way to q, its DER's rating; otherwise infinite."""
        return np.concatenate([np.full(self.ders, np.inf), self.ratings.clipping_kva[self.powered]])

    @property
    def capped_kw(self) -> Vector:
        """`top_kw` of the DERs that may be capped."""
        return self.top_kw[self.ratings.curtails[self.powered]]

    def limits(self, available_kw: Matrix) -> tuple[Matrix, Matrix]:
        """[S, K] each. A p that cannot be capped goes no lower than full q would push it."""
        low, high = self.ratings.limits(available_kw)
        least_cap_kw = np.where(self.ratings.curtails, 0.0, np.inf)
        least_kw = self.ratings.produced_kw(available_kw, np.maximum(high, -low), least_cap_kw)
        most_kw = self.ratings.produced_kw(available_kw, 0 * high)
        return self._joined(low, least_kw), self._joined(high, most_kw)

    def idle(self, available_kw: Matrix) -> Matrix:
        """[S, K] with no q and no cap."""
        q_kvar = np.zeros_like(available_kw)
        return self._joined(q_kvar, self.ratings.produced_kw(available_kw, q_kvar))

    def as_run(self, available_kw: Matrix, setpoints: Matrix) -> Matrix:
        """[S, K] what the inverters make of those setpoints, taking each p as a cap."""
        q_kvar, p_kw = self.split(available_kw, setpoints)
        caps_kw = np.where(self.ratings.curtails, p_kw, np.inf)
        return self._joined(q_kvar, self.ratings.produced_kw(available_kw, q_kvar, caps_kw))

    def split(self, available_kw: Matrix, setpoints: Matrix) -> tuple[Matrix, Matrix]:
        """q and p, [S, D] each."""
        p_kw = np.array(available_kw)
        p_kw[:, self.powered] = setpoints[:, self.ders :]
        return setpoints[:, : self.ders], p_kw

    def on(self, plant: Plant) -> "Plant | ChannelPlant":
        return ChannelPlant(plant, self) if len(self.powered) else plant

    def _joined(self, q_kvar: Matrix, p_kw: Matrix) -> Matrix:
        return np.hstack([q_kvar, p_kw[:, self.powered]])


class ChannelPlant:
    """A plant that takes K setpoints for its D values of q. Its loss includes what is curtailed."""

    def __init__(self, plant: Plant, channels: Channels) -> None:
        self._plant, self._channels, self.nodes = plant, channels, plant.nodes

    @property
    def switchgear(self) -> Switchgear:
        return self._plant.switchgear

    @switchgear.setter
    def switchgear(self, value: Switchgear) -> None:
        self._plant.switchgear = value

    def solve(self, scenarios: Scenarios, setpoints: Matrix) -> Solutions:
        q_kvar, p_kw = self._channels.split(scenarios.der_kw, setpoints)
        solved = self._plant.solve(replace(scenarios, der_kw=p_kw), q_kvar)
        return self._widened(solved, scenarios.der_kw - p_kw)

    def linearise(self, scenarios: Scenarios, setpoints: Matrix) -> Linearisation:
        powered, readers = self._channels.powered, self._channels.readers
        q_kvar, p_kw = self._channels.split(scenarios.der_kw, setpoints)
        found = self._plant.linearise(replace(scenarios, der_kw=p_kw), q_kvar, by_p=True)
        assert found.by_p is not None
        return Linearisation(
            self._widened(found.at, scenarios.der_kw - p_kw),
            np.dstack([found.dv_dq, found.by_p.dv_dp[..., powered]]),
            np.dstack([found.der_dv_dq, found.by_p.der_dv_dp[..., powered]])[:, readers],
            np.hstack([found.dloss_dq, found.by_p.dloss_dp[:, powered] - 1.0]),
        )

    def linear_model(self) -> LinearModel:
        model, powered = self._plant.linear_model(), self._channels.powered
        assert model.dv_dp is not None
        return LinearModel(
            np.hstack([model.reactance, model.dv_dp[:, powered]])[self._channels.readers],
            block_diag(model.resistance, model.resistance[np.ix_(powered, powered)]),
        )

    def _widened(self, solved: Solutions, curtailed_kw: Matrix) -> Solutions:
        return replace(
            solved,
            der_v_pu=solved.der_v_pu[:, self._channels.readers],
            loss_kw=solved.loss_kw + curtailed_kw.sum(axis=1),
        )


AnyPlant = Plant | ChannelPlant


def curtailing_as(study: Study, fleet: Fleet) -> Study:
    """The study with `curtail` on just those DERs to which `fleet` gives a Volt/Watt curve."""
    pairs = zip(study.ders, fleet.curtailing.tolist(), strict=True)
    ders = tuple(replace(der, curtail=curtails) for der, curtails in pairs)
    return study if ders == study.ders else replace(study, ders=ders)


def watt_ratings(study: Study) -> Ratings:
    """The range of each Volt/Watt curve, put as a range of q for the shapes that take one."""
    ratings, top_kw = Ratings.of(study.ders), np.empty(0)
    if ratings.curtails.any():
        parts = chunks(len(study.train), len(study.feeder.buses))
        peaks_kw = np.array([study.train[steps].der_kw.max(axis=0) for steps in parts])
        top_kw = Channels.of(ratings, peaks_kw).capped_kw
    return Ratings(0 * top_kw, top_kw, np.full_like(top_kw, np.inf))
