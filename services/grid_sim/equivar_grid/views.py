"""The grid as its routes show it. Nothing here runs unless someone asks."""

from dataclasses import replace
from functools import cached_property
from math import isfinite
from typing import Any

from equivar.arrays import Vector
from equivar.control.certificate import Certificate
from equivar.control.channels import CAP
from equivar.control.panel import TITLES, Panel
from equivar.errors import listing
from equivar.feeder.layout import positions
from equivar.plant.base import Solutions
from equivar.plant.timers import MOVE
from equivar.simulation.running_plant import RunningPlant
from equivar.simulation.timeline import Entry
from equivar.study.invented import invented_solar
from equivar.wire import grid as wire
from equivar_grid.grid import Grid, Stepping
from equivar_grid.rollout import Rollout


def finite(value: float) -> float | None:
    return float(value) if isfinite(value) else None


def named(names: tuple[str, ...], values: Vector) -> dict[str, Any]:
    return dict(zip(names, map(finite, values.tolist()), strict=True))


class _PresentFlows:
    """The present power flow as the state shows it, and that of the same feeder with idle DERs."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._last: dict[str, tuple[Solutions, wire.Twin]] = {}

    def controlled(self) -> wire.Twin:
        return self._kept("controlled", self._grid.world)

    def uncontrolled(self) -> wire.Twin:
        return self._kept("uncontrolled", self._grid.idle.now())

    def _kept(self, name: str, running: RunningPlant) -> wire.Twin:
        if name not in self._last or self._last[name][0] is not running.solved:
            self._last[name] = running.solved, self._described(running)
        return self._last[name][1]

    def _described(self, running: RunningPlant) -> wire.Twin:
        """The loading is solved on the idle plant, which leaves the running one undisturbed."""
        world, plant = self._grid.world, self._grid.idle.now().plant
        produced, q_kvar, solved = running.produced, running.q_kvar[None], running.solved
        lowest_pu, highest_pu = world.study.limits.extremes_pu(solved.v_pu)
        flow = wire.Twin(
            converged=bool(solved.converged[0]),
            loss_kw=finite(solved.loss_kw[0]),
            v_min_pu=finite(lowest_pu[0]),
            v_max_pu=finite(highest_pu[0]),
            voltages_pu=named(plant.nodes, solved.v_pu[0]),
            curtailed_kw=float((world.scenario.der_kw - produced.der_kw).sum()),
        )
        if flow.converged and plant.branches.rated:
            percent = plant.loading_percent(replace(produced, taps=solved.taps), q_kvar)[0]
            if isfinite(highest := float(percent.max())):
                flow.loading_max_percent = highest
                flow.loading_max_branch = plant.branches.rated[percent.argmax()]
        return flow


class Views:
    def __init__(self, grid: Grid, rollout: Rollout, as_is: bool = False) -> None:
        self._as_is = as_is
        self._grid, self._rollout, self._world = grid, rollout, grid.world
        self._study = grid.world.study
        self.der_ids = tuple(der.id for der in self._study.ders)
        self._flows = _PresentFlows(grid)

    def clock(self) -> wire.Clock:
        world, settings = self._world, self._grid.settings
        return wire.Clock(
            mode=settings.mode,
            hold=world.hold,
            round=world.round,
            step=world.step,
            time=world.time.isoformat(timespec="seconds"),
            speed=settings.speed,
            deadline_s=finite(self._grid.hub.deadline_s),
        )

    def state(self) -> wire.State:
        world, v_pu = self._world, self._world.solved.v_pu
        return wire.State(
            **dict(self.clock()),
            **dict(self._flows.controlled()),
            in_band=not self._study.limits.is_left(v_pu).any(),
            q_kvar=named(self.der_ids, world.q_kvar),
            p_kw=named(self.der_ids, world.conditions.scenario.der_kw[0]),
            p_produced_kw=named(self.der_ids, world.produced.der_kw[0]),
            p_max_kw=world.caps_by_id(),
            der_v_pu=named(self.der_ids, world.solved.der_v_pu[0]),
            measured_v_pu=named(self.der_ids, world.measure()),
            uncontrolled=self._flows.uncontrolled(),
            switches=world.topology.switches,
            bundle=self._grid.settings.bundle,
            run=self._grid.recorder.run,
            episode=self._grid.recorder.totals.episode,
            oscillating=self._grid.swings.swinging(),
            controls=self._controls(),
            warnings=self.warnings(),
        )

    def stepped(self, stepping: Stepping) -> wire.Stepped:
        state, hub, rounds = self.state(), self._grid.hub, stepping.rounds
        claimed = {der for der, owner in zip(self.der_ids, hub.owners, strict=True) if owner}
        missed = {der: count for der, count in stepping.missed_rounds.items() if der in claimed}
        if missed:
            state.warnings.append(
                f"Of these {rounds} rounds, some had no answer: {_counts(missed)}. If an agent "
                "needs more time, raise the deadline: --deadline SECONDS, or inf for no limit."
            )
        if stepping.refused_rounds:
            state.warnings.append(
                f"Of these {rounds} rounds, some had their setpoint refused: "
                f"{_counts(stepping.refused_rounds)}. See last_rejection in /v1/agents."
            )
        if rounds < stepping.asked_rounds:
            state.warnings.append(
                f"Only {rounds} of {stepping.asked_rounds} rounds were run: the clock was set, or "
                "the grid was reset or is stopping."
            )
        return wire.Stepped(
            **dict(state),
            missed_rounds=stepping.missed_rounds,
            refused_rounds=stepping.refused_rounds,
        )

    def warnings(self) -> list[str]:
        world, rollout = self._world, self._rollout
        found = [world.blocked_switching, self._grid.recorder.problem, rollout.problem]
        if not world.solved.converged[0]:
            found.append("The voltage has collapsed: the power flow has no solution. Remove load.")
        elif self._study.spec.feeder.model == "linear" and abs(world.solved.v_pu - 1).max() > 0.5:
            found.append(
                "The voltage has collapsed or run away: the linear model always has a solution, "
                "but this one is over 0.5 p.u. from nominal and means nothing."
            )
        if active := rollout.active:
            found += active.bundle.certificate.warnings(active.fleet.epsilon)
            found += self._own_step_warnings(active.bundle.certificate)
            found += self._omitted_cap_warnings()
            found += active.watch.warnings(world)
        if swinging := self._grid.swings.swinging():
            what = "q or p" if world.ratings.curtails.any() else "q"
            found.append(
                f"Control does not settle: the {what} of {listing(swinging, 20)} oscillates."
            )
        if hunting := self._grid.hunts.hunting(world):
            found.append(
                f"Hunting: {listing(hunting, 20)} keeps moving back and forth. Widen the control's "
                "band, or use gentler curves."
            )
        return list(filter(None, found))

    def agents(self) -> list[wire.AgentInfo]:
        hub, spec, found = self._grid.hub, self._study.spec.emulation, []
        for n, (der, session) in enumerate(zip(self.der_ids, hub.owners, strict=True)):
            status, silent = hub.status(session), self._world.silent_rounds[n]
            bounds = 0, spec.hold_rounds, spec.hold_rounds + spec.ramp_rounds - 1
            stage = sum(silent > bound for bound in bounds)
            cut_off = status == "online" and self._world.conditions.outage[n]
            details: dict[str, Any] = {}
            if session:
                details = session.join.model_dump(include={"follows_bundle", "pid", "status_url"})
                details |= {"transport": session.transport, "problem": session.problem}
                details["response_ms"] = session.response_s and 1000 * session.response_s
            info = wire.AgentInfo(
                id=der,
                status="outage" if cut_off else status,
                setpoint=("agent", "held", "ramping", "fallback")[stage],
                missed_rounds=hub.missed_rounds[n],
                rejected=hub.rejections[n],
                last_rejection=hub.last_rejections[n],
                **details,
            )
            found.append(info)
        return found

    def scheduled(self, entry: Entry) -> dict[str, Any]:
        """The fields of `wire.Scheduled`."""
        active = entry.number in self._world.conditions.active
        return {"id": str(entry.number), "added_round": entry.added_round, "active": active}

    def study(self) -> wire.StudyInfo:
        study, profiles = self._study, self._study.run.profiles
        return wire.StudyInfo(
            name=study.name,
            feeder=study.feeder.name,
            model=study.spec.feeder.model,
            profiles=profiles.label,
            band=study.band,
            bus_bands=dict(study.bus_bands),
            der_bands=list(study.der_bands),
            ders=list(study.ders),
            steps=len(profiles),
            step_minutes=profiles.step_minutes,
            rounds_per_step=study.rounds_per_step,
            start_time=str(profiles.times[0].astype("datetime64[s]")),
            seed=study.spec.seed,
            emulation=study.spec.emulation,
            has_trainer=self._rollout.trainer is not None,
            notes=[*study.notes, *filter(None, [invented_solar(study)])],
            as_is=self._as_is,
        )

    def feeder(self) -> wire.FeederMap:
        feeder, plant = self._world.topology.feeder, self._world.topology.plant
        buses = feeder.buses
        return wire.FeederMap(
            name=feeder.name,
            buses=self._buses,
            links=[wire.Line(**vars(link)) for link in feeder.links],
            nodes={node: buses[n] for node, n in zip(plant.nodes, plant.node_buses, strict=True)},
            der_buses={der.id: self._study.feeder.der_bus(der.bus) for der in self._study.ders},
        )

    @cached_property
    def _buses(self) -> list[wire.Bus]:
        feeder = self._study.feeder
        at, sources = positions(feeder), set(feeder.source_buses)
        return [
            wire.Bus(name=bus, x=at[bus][0], y=at[bus][1], source=bus in sources, load_kw=load.real)
            for bus, load in zip(feeder.buses, feeder.load_kva, strict=True)
        ]

    def _controls(self) -> list[wire.Control]:
        gear, hunting = self._world.plant.switchgear, self._grid.hunts.hunting(self._world)
        settings = {panel.name: self._settings(panel) for panel in self._study.panels}
        return [
            wire.Control(
                name=name,
                kind="regulator" if gear.is_regulator[n] else "capacitor",
                position=float(gear.positions[n]),
                operations=int(gear.operations[n]),
                hunting=name in hunting,
                moves_in_s=finite(gear.timers_s[MOVE, n]),
                settings=settings[name],
            )
            for n, name in enumerate(gear.names)
        ]

    def _settings(self, panel: Panel) -> dict[str, wire.PanelSetting]:
        tuned = self._world.topology.tuning.get(panel.name, {})
        return {
            key: wire.PanelSetting(
                title=TITLES[key], value=tuned.get(key, own), own_value=own, unit=panel.unit_of(key)
            )
            for key, own in panel.settings.items()
        }

    def _omitted_cap_warnings(self) -> list[str]:
        hub = self._grid.hub
        held = (der for each in hub.sessions.values() if each.omits_caps for der in each.ders)
        if not (ders := [der for der in held if der in hub.capped_by_bundle]):
            return []
        return [
            f"The agent of {listing(ders)} follows the bundle but sends no p_max_kw, so the "
            f"{CAP.title} curve is not running there."
        ]

    def _own_step_warnings(self, certificate: Certificate) -> list[str]:
        """About agents that were started with an ε of their own."""
        ders_by_step: dict[float, list[str]] = {}
        for session in self._grid.hub.sessions.values():
            if session.join.follows_bundle and session.join.epsilon:
                ders_by_step.setdefault(session.join.epsilon, []).extend(session.ders)
        return [
            f"The agent of {listing(ders)} has its own step size: {warning}"
            for epsilon, ders in ders_by_step.items()
            for warning in certificate.warnings(epsilon)
        ]


def _counts(rounds_by_der: dict[str, int]) -> str:
    return listing(f"{count} for {der}" for der, count in rounds_by_der.items())
