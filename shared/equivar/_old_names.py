"""Where the modules and names of earlier releases are now. Each still imports, with a warning.

To move something, add a line to `MOVED`. Nothing else in the source knows of the old place.
"""

import sys
import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

MOVED: dict[str, str | None] = {
    "equivar.client.agent:Controller": "equivar.control.controller",
    "equivar.client.websocket": "equivar.client.link",
    "equivar.control.fleet:Ratings": "equivar.control.ratings",
    "equivar.emulation": None,
    "equivar.emulation.agents": "equivar.simulation.agents",
    "equivar.emulation.bare_world": "equivar.simulation.running_plant",
    "equivar.emulation.bare_world:BareWorld": "equivar.simulation.running_plant:RunningPlant",
    "equivar.emulation.check": "equivar.study.event_check",
    "equivar.emulation.clock": "equivar.simulation.clock",
    "equivar.emulation.curtailment": "equivar.simulation.curtailment",
    "equivar.emulation.frames": "equivar.simulation.frames",
    "equivar.emulation.oscillation": "equivar.simulation.settling",
    "equivar.emulation.results": "equivar.simulation.results",
    "equivar.emulation.run": "equivar.simulation.plain_loop",
    "equivar.emulation.run:answers": "equivar.simulation.agents",
    "equivar.emulation.snapshot": "equivar.simulation.snapshot",
    "equivar.emulation.spec": "equivar.study.events",
    "equivar.emulation.stability": "equivar.simulation.stability",
    "equivar.emulation.switching": "equivar.simulation.switching",
    "equivar.emulation.timeline": "equivar.simulation.timeline",
    "equivar.emulation.world": "equivar.simulation.world",
    "equivar.emulation.world:ControlState": "equivar.simulation.snapshot",
    "equivar.emulation.world:Sample": "equivar.simulation.running_plant",
    "equivar.emulation.world:Snapshot": "equivar.simulation.snapshot",
    "equivar.export.spreadsheet": "equivar.files",
    "equivar.feeder.branch": "equivar.plant.branch",
    "equivar.feeder.foreign": "equivar.feeder.load",
    "equivar.feeder.matpower.tokens": "equivar.feeder.matpower.expression",
    "equivar.feeder.opendss.buses": "equivar.plant.opendss.buses",
    "equivar.feeder.opendss.circuit": "equivar.plant.opendss.circuit",
    "equivar.feeder.opendss.drive": "equivar.plant.opendss.injections",
    "equivar.feeder.opendss.drive:Drive": "equivar.plant.opendss.injections:Injector",
    "equivar.feeder.opendss.engine": "equivar.plant.opendss.engine",
    "equivar.feeder.opendss.loads": "equivar.plant.opendss.injections",
    "equivar.feeder.opendss.meters": "equivar.plant.opendss.meters",
    "equivar.feeder.opendss.moving_parts": "equivar.plant.opendss.switchgear",
    "equivar.feeder.opendss.neutrals": "equivar.plant.opendss.wiring",
    "equivar.feeder.opendss.plant": "equivar.plant.opendss.plant",
    "equivar.feeder.opendss.plant:Circuit": "equivar.plant.opendss.circuit",
    "equivar.feeder.opendss.ports": "equivar.feeder.opendss.extract",
    "equivar.feeder.opendss.primitives": "equivar.plant.opendss.primitives",
    "equivar.feeder.opendss.properties": "equivar.feeder.opendss.syntax",
    "equivar.feeder.opendss.ratings": "equivar.plant.opendss.ratings",
    "equivar.feeder.opendss.switchgear": "equivar.plant.opendss.switchgear",
    "equivar.feeder.opendss.tangents": "equivar.plant.opendss.tangents",
    "equivar.feeder.opendss.wiring": "equivar.plant.opendss.wiring",
    "equivar.feeder.pandapower.zips": "equivar.feeder.pandapower.convert",
    "equivar.feeder.simbench": "equivar.feeder.pandapower.networks",
    "equivar.feeder.spec": "equivar.feeder.base",
    "equivar.learning.fleet_env": "equivar.learning.environments",
    "equivar.learning.parallel_env": "equivar.learning.environments",
    "equivar.plant.balanced_gauges": "equivar.plant.gauges",
    "equivar.plant.balanced_stepper": "equivar.plant.balanced",
    "equivar.plant.dependence": "equivar.plant.network",
    "equivar.plant.minimal": "equivar.plant.base",
    "equivar.plant.three_phase.flow:Drive": "equivar.plant.three_phase.flow:Injections",
    "equivar.plant.three_phase.flow:Gear": "equivar.plant.three_phase.flow:ControlArrays",
    "equivar.plant.three_phase.settling": "equivar.plant.three_phase.kernels",
    "equivar.plant.three_phase.simd": "equivar.plant.three_phase.elimination",
    "equivar.profiles.formats.intervals": "equivar.profiles.formats.sheet",
    "equivar.profiles.reading.layout:MisfitError": "equivar.profiles.reading.header",
    "equivar.profiles.reading.rows:Meter": "equivar.profiles.reading.meters",
    "equivar.profiles.reading.rows:Readings": "equivar.profiles.reading.meters",
    "equivar.profiles.reading.totals": "equivar.profiles.reading.energy",
    "equivar.profiles.reading.turns": "equivar.profiles.reading.series",
    "equivar.profiles.reading.typical": "equivar.profiles.reading.clock",
    "equivar.profiles.sampled": "equivar.profiles.synthetic",
    "equivar.simulation.certify": "equivar.study.certify",
    "equivar.simulation.compiled_rounds": "equivar.simulation.compiled_loop",
    "equivar.simulation.rounds:AT_REST_SHARE": "equivar.simulation.results",
    "equivar.study.salvage": "equivar.study.load",
    "equivar.web.asgi": "equivar.web.problems",
    "equivar.web.logs": "equivar.web.program",
    "equivar.wire.agent:Reading": "equivar.control.reading",
    "equivar_agent.curves:Shelf": "equivar_agent.curves:BundleCache",
    "equivar_agent.own": "equivar_agent.agent",
    "equivar_cli.report": None,
    "equivar_cli.report.feeder_map": "equivar_trainer.report.feeder_map",
    "equivar_cli.report.files": "equivar_trainer.report.files",
    "equivar_cli.report.hosting": "equivar_trainer.report.hosting",
    "equivar_cli.report.page": "equivar_trainer.report.page",
    "equivar_cli.report.round_charts": "equivar_trainer.report.round_charts",
    "equivar_cli.report.run_charts": "equivar_trainer.report.run_charts",
    "equivar_cli.report.svg": "equivar_trainer.report.svg",
    "equivar_cli.report.tables": "equivar_trainer.report.tables",
    "equivar_cli.report.templates": "equivar_trainer.report.templates",
    "equivar_cli.report.verdict": "equivar_trainer.report.verdict",
    "equivar_cli.report.words": "equivar_trainer.report.words",
    "equivar_cli.starter.periods": "equivar_cli.starter.study",
    "equivar_cli.starter.rooftops": "equivar_cli.starter.sites",
    "equivar_cli.supervisor.extras": "equivar_cli.supervisor.preflight",
    "equivar_cli.supervisor.options": "equivar_cli.options",
    "equivar_cli.supervisor.ports": "equivar_cli.supervisor.preflight",
    "equivar_cli.supervisor.store": "equivar_cli.supervisor.preflight",
    "equivar_cli.supervisor.watch": "equivar_cli.supervisor.stack",
    "equivar_grid.agents.session:DEAD_AFTER_S": "equivar.wire.agent",
    "equivar_grid.flows": "equivar_grid.views",
    "equivar_grid.history.envelope": "equivar_grid.history.series",
    "equivar_grid.history.model": "equivar_grid.history.series",
    "equivar_grid.history.recorded": "equivar_grid.history.source",
    "equivar_grid.server": "equivar_grid.app",
    "equivar_trainer.comparison.compare:Comparison": "equivar_trainer.comparison.outcomes",
    "equivar_trainer.comparison.compare:Outcome": "equivar_trainer.comparison.outcomes",
    "equivar_trainer.fitting.closed_loop:Shape": "equivar_trainer.fitting.pair",
    "equivar_trainer.opf.circles": "equivar_trainer.opf.qp",
    "equivar_trainer.opf.live": "equivar_trainer.opf.sequential",
    "equivar_trainer.service.examples": "equivar_trainer.service.submission",
    "equivar_trainer.service.limits": "equivar_trainer.service.jobs",
    "equivar_trainer.sweep.parcel": "equivar_trainer.sweep.cases",
}
"""`module` has gone into that module, and `module:name` to that module, or to `module:name`.

With None, the module has gone, and only what has a line of its own is forwarded.
"""

_LOST_A_NAME = {old.partition(":")[0] for old in MOVED}


def forward_old_names() -> None:
    sys.meta_path.insert(0, _Finder())


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in MOVED:
            return ModuleSpec(name, _GoneLoader(), is_package=True)
        if name in _LOST_A_NAME and (spec := PathFinder.find_spec(name, path)) and spec.origin:
            spec.loader = _ForwardingLoader(name, spec.origin)
            return spec
        return None


class _ForwardingLoader(SourceFileLoader):
    """Of a module that is still there."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_forwarded, self.name)
        super().exec_module(module)


class _GoneLoader(Loader):
    def exec_module(self, module: ModuleType) -> None:
        _warn(module.__name__, MOVED[module.__name__])
        vars(module)["__getattr__"] = partial(_forwarded, module.__name__)


def _forwarded(module: str, name: str) -> Any:
    if name == "__all__" and module in MOVED:
        return _names_of(module)
    place = MOVED.get(f"{module}:{name}") or MOVED.get(module)
    if place and not name.startswith("__"):
        home, _, new_name = place.partition(":")
        if hasattr(found := import_module(home), new_name := new_name or name):
            _warn(f"{module}.{name}", f"{home}.{new_name}")
            return getattr(found, new_name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _names_of(module: str) -> list[str]:
    """For `import *` from a module that has gone."""
    names = [old.partition(":")[2] for old in MOVED if old.startswith(f"{module}:")]
    if home := MOVED[module]:
        names += [name for name in vars(import_module(home)) if not name.startswith("_")]
    return names


def _warn(old: str, new: str | None) -> None:
    advice = f"Use {new}." if new else "What it held has moved."
    warnings.warn(f"{old} is deprecated. {advice}", DeprecationWarning, stacklevel=3)
