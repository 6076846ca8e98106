"""Gathers a `Run` chunk by chunk, so that a year never sits in memory."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from equivar.arrays import Flags, Indices, Matrix
from equivar.control.der import VIOLATION_TOLERANCE_PU, Ratings
from equivar.control.limits import Worst
from equivar.metrics import METRICS, Flows
from equivar.plant.base import Plant, concatenate
from equivar.plant.loading import LoadingTally
from equivar.simulation.results import Curtailment, Run
from equivar.simulation.settling import StepEnds
from equivar.simulation.switching import control_totals
from equivar.study.model import Study


class Tally:
    """Builds the `Run` of a study from its steps, added in order."""

    def __init__(
        self,
        study: Study,
        nodes: tuple[str, ...],
        keep_setpoints: bool = False,
        loading: bool = True,
    ) -> None:
        self._study, self._nodes, self._keep_setpoints = study, nodes, keep_setpoints
        self.span_kvar = Ratings.of(study.ders).span_kvar
        self._plant: Plant | None = None
        self._series: list[dict[str, Any]] = []
        self._switching: list[tuple[Indices | None, Indices | None]] = []
        self._lowest, self._highest = np.full(len(nodes), np.nan), np.full(len(nodes), np.nan)
        self._violations = np.zeros(len(nodes), dtype=np.int64)
        self._worst: list[Worst] = []
        self._oscillations = np.zeros(len(study.ders), dtype=np.int64)
        self._loading = LoadingTally() if loading else None
        self._moves_power = Ratings.of(study.ders).moves_power.any()
        self._curtailed_kw, self._available_kw = np.zeros((2, len(study.ders)))
        """[D] each, summed over the steps."""

    def add(self, ends: StepEnds) -> None:
        solved, v_pu, self._plant = ends.solutions, ends.solutions.v_pu, ends.plant
        curtailed_kw = np.zeros_like(ends.q_kvar)
        if ends.scenarios is not None and ends.available_kw is not None:
            curtailed_kw = ends.available_kw - ends.scenarios.der_kw
        flows = Flows(self._study.limits, v_pu, solved.loss_kw, ends.q_kvar, curtailed_kw)
        lowest_node, highest_node = flows.limits.extreme_nodes(v_pu)
        series: dict[str, Any] = {
            **{metric.series: getattr(flows, metric.series) for metric in METRICS.values()},
            "lowest_node": lowest_node,
            "highest_node": highest_node,
            "settle_rounds": ends.settle_rounds,
            "converged": solved.converged,
        }
        if solved.taps is not None:
            series["taps"] = solved.taps
            self._switching.append((ends.operations, ends.hunts))
        if self._keep_setpoints:
            series |= {"q_kvar": ends.q_kvar, "der_v_pu": solved.der_v_pu}
        if self._moves_power:
            if ends.scenarios is None or ends.available_kw is None:
                raise ValueError("these DERs can be curtailed, so each step must give their power")
            self._curtailed_kw += curtailed_kw[solved.converged].sum(axis=0)
            self._available_kw += ends.available_kw[solved.converged].clip(0).sum(axis=0)
            series |= {"p_kw": ends.scenarios.der_kw} if self._keep_setpoints else {}
        self._series.append(series)
        self._add_voltages(v_pu, flows.violating)
        self._oscillations += ends.oscillating.sum(axis=0)
        if ends.plant is None or ends.scenarios is None:
            self._loading = None
        elif self._loading:
            self._loading.add(ends.plant, ends.scenarios, ends.q_kvar, solved.taps)

    def _add_voltages(self, v_pu: Matrix, violating: Flags) -> None:
        limits = self._study.limits
        self._lowest = np.fmin(self._lowest, np.fmin.reduce(v_pu, axis=0))
        self._highest = np.fmax(self._highest, np.fmax.reduce(v_pu, axis=0))
        if not limits.is_uniform:
            self._worst.append(limits.worst(v_pu))
        outside_pu = v_pu[violating]
        excess_pu = limits.node_excess_pu(outside_pu, outside_pu)
        self._violations += (excess_pu > VIOLATION_TOLERANCE_PU).sum(axis=0)

    def finish(self, notes: tuple[str, ...] = ()) -> Run:
        study, der_ids = self._study, tuple(der.id for der in self._study.ders)
        series: dict[str, Any] = {"q_kvar": None, "der_v_pu": None}
        series |= {key: np.concatenate([s[key] for s in self._series]) for key in self._series[0]}
        if "taps" in series:
            operations, hunts = (_joined(parts) for parts in zip(*self._switching, strict=True))
            switchgear = (self._plant or study.plant()).switchgear
            series["controls"] = control_totals(switchgear, series["taps"], operations, hunts)
        if self._moves_power:
            hours = study.run.profiles.step_minutes / 60
            energies_kwh = self._curtailed_kw * hours, self._available_kw * hours
            series["curtailment"] = Curtailment(der_ids, series["curtailed_kw"], *energies_kwh)
        others = {key: series.pop(key) for key in series.keys() - {f.name for f in fields(Run)}}
        return Run(
            other_series={key: kept for key, kept in others.items() if not hasattr(Run, key)},
            band=study.band,
            by_place=(study.limits, concatenate(self._worst)) if self._worst else None,
            nodes=self._nodes,
            der_ids=der_ids,
            times=study.run.profiles.times,
            step_minutes=study.run.profiles.step_minutes,
            node_lowest_pu=self._lowest,
            node_highest_pu=self._highest,
            node_violation_steps=self._violations,
            der_oscillating_steps=self._oscillations,
            notes=(*study.feeder.notes, *study.run.notes, *notes),
            loading=self._loading.finish() if self._loading else None,
            **series,
        )


def _joined(parts: Sequence[Indices | None]) -> Indices | None:
    given = [part for part in parts if part is not None]
    return np.concatenate(given) if len(given) == len(parts) else None
