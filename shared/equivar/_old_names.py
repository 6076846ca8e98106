"""Where the modules and names of earlier releases are now. Each still imports, with a warning.

To move something, add a line to `MOVED`. Nothing else in the source knows of the old place.
"""

import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

MOVED: dict[str, str | None] = {
    "equivar.bundle.onnx_curve:LearnedCurve": "equivar.control.curves:Curve",
    "equivar.client.agent:Controller": "equivar.control.controller",
    "equivar.client.websocket": "equivar.client.link",
    "equivar.control.cut": "equivar.control.curves",
    "equivar.control.droop": "equivar.control.fleet",
    "equivar.control.droop:WATT_RAMP_PU": "equivar.control.ieee1547:WATT_SHORTEST_RAMP_PU",
    "equivar.control.fleet:Ratings": "equivar.control.der",
    "equivar.control.grid_codes": "equivar.control.ieee1547",
    "equivar.control.ratings": "equivar.control.der",
    "equivar.control.reading": "equivar.control.controller",
    "equivar.control.two_curves": "equivar.control.certificate",
    "equivar.emulation": None,
    "equivar.emulation.agents": "equivar.simulation.agents",
    "equivar.emulation.bare_world": "equivar.simulation.running_plant",
    "equivar.emulation.bare_world:BareWorld": "equivar.simulation.running_plant:RunningPlant",
    "equivar.emulation.check": "equivar.study.event_check",
    "equivar.emulation.clock": "equivar.simulation.clock",
    "equivar.emulation.curtailment": "equivar.simulation.results",
    "equivar.emulation.frames": "equivar.simulation.results",
    "equivar.emulation.frames:der_frame": "equivar.simulation.results:Run.der_frame",
    "equivar.emulation.frames:step_frame": "equivar.simulation.results:Run.to_frame",
    "equivar.emulation.oscillation": "equivar.simulation.settling",
    "equivar.emulation.oscillation:SwingWatch": "equivar.simulation.stability",
    "equivar.emulation.results": "equivar.simulation.results",
    "equivar.emulation.results:AT_REST_SHARE NEVER_AT_REST SETTLED_SHARE StepEnds TAIL_ROUNDS": "equivar.simulation.settling",
    "equivar.emulation.results:Tally": "equivar.simulation.tally",
    "equivar.emulation.results:oscillating": "equivar.simulation.settling",
    "equivar.emulation.run": "equivar.simulation.plain_loop",
    "equivar.emulation.run:answers": "equivar.simulation.agents",
    "equivar.emulation.snapshot": "equivar.simulation.snapshot",
    "equivar.emulation.spec": "equivar.study.events",
    "equivar.emulation.stability": "equivar.simulation.stability",
    "equivar.emulation.stability:searched_rounds tail_rounds": "equivar.simulation.settling",
    "equivar.emulation.switching": "equivar.simulation.switching",
    "equivar.emulation.timeline": "equivar.simulation.timeline",
    "equivar.emulation.world": "equivar.simulation.world",
    "equivar.emulation.world:ControlState Snapshot": "equivar.simulation.snapshot",
    "equivar.emulation.world:Sample": "equivar.simulation.running_plant",
    "equivar.export.formats:Format": "equivar.export.writing",
    "equivar.export.settings:longest_response_s": "equivar.control.ieee1547",
    "equivar.export.spreadsheet": "equivar.export.table",
    "equivar.feeder.base:DER_ID_PATTERN": "equivar.control.der",
    "equivar.feeder.branch": "equivar.plant.branch",
    "equivar.feeder.foreign": "equivar.feeder.load",
    "equivar.feeder.matpower.tokens": "equivar.feeder.matpower.expression",
    "equivar.feeder.opendss.buses": "equivar.plant.opendss.buses",
    "equivar.feeder.opendss.circuit": "equivar.plant.opendss.circuit",
    "equivar.feeder.opendss.drive": "equivar.plant.opendss.injections",
    "equivar.feeder.opendss.drive:Drive": "equivar.plant.opendss.injections:Injector",
    "equivar.feeder.opendss.engine": "equivar.plant.opendss.engine",
    "equivar.feeder.opendss.invcontrols": "equivar.feeder.opendss.generators",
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
    "equivar.feeder.opendss.shapes.model": "equivar.feeder.opendss.shapes",
    "equivar.feeder.opendss.switchgear": "equivar.plant.opendss.switchgear",
    "equivar.feeder.opendss.tangents": "equivar.plant.opendss.tangents",
    "equivar.feeder.opendss.tangents:bus_mates": "equivar.plant.opendss.tangents:nodes_of_same_bus",
    "equivar.feeder.opendss.wiring": "equivar.plant.opendss.wiring",
    "equivar.feeder.opendss.wiring:Item": "equivar.plant.branch",
    "equivar.feeder.opendss.wiring:joined": "equivar.plant.branch:first_in_group",
    "equivar.feeder.pandapower.zips": "equivar.feeder.pandapower.convert",
    "equivar.feeder.simbench": "equivar.feeder.pandapower.networks",
    "equivar.feeder.spec": "equivar.feeder.base",
    "equivar.learning.fleet_env": "equivar.learning.environments",
    "equivar.learning.parallel_env": "equivar.learning.environments",
    "equivar.plant.balanced_gauges": "equivar.plant.loading",
    "equivar.plant.balanced_stepper": "equivar.plant.balanced",
    "equivar.plant.dependence": "equivar.plant.network",
    "equivar.plant.gauges": "equivar.plant.loading",
    "equivar.plant.minimal": "equivar.plant.base",
    "equivar.plant.three_phase.flow:Drive": "equivar.plant.three_phase.flow:Injections",
    "equivar.plant.three_phase.flow:Gear": "equivar.plant.three_phase.flow:ControlArrays",
    "equivar.plant.three_phase.kernel_checks": "equivar.plant.three_phase.layout",
    "equivar.plant.three_phase.settling": "equivar.plant.three_phase.acting",
    "equivar.plant.three_phase.simd": "equivar.plant.three_phase.elimination",
    "equivar.profiles.formats.detect": "equivar.profiles.formats",
    "equivar.profiles.formats.intervals": "equivar.profiles.formats.sheet",
    "equivar.profiles.reading.layout:MisfitError": "equivar.profiles.reading.header",
    "equivar.profiles.reading.rows:Meter Readings": "equivar.profiles.reading.meters",
    "equivar.profiles.reading.time_columns": "equivar.profiles.reading.header",
    "equivar.profiles.reading.totals": "equivar.profiles.reading.energy",
    "equivar.profiles.reading.turns": "equivar.profiles.reading.series",
    "equivar.profiles.reading.typical": "equivar.profiles.reading.clock",
    "equivar.profiles.sampled": "equivar.profiles.synthetic",
    "equivar.simulation.certify": "equivar.study.certify",
    "equivar.simulation.certify:with_impedance": "equivar.study.uncertainty",
    "equivar.simulation.compiled_rounds": "equivar.simulation.compiled_loop",
    "equivar.simulation.errors": "equivar.study.uncertainty",
    "equivar.simulation.results:SETTLED_SHARE StepEnds TAIL_ROUNDS oscillating": "equivar.simulation.settling",
    "equivar.simulation.results:Tally": "equivar.simulation.tally",
    "equivar.simulation.rounds": "equivar.simulation.plain_loop",
    "equivar.simulation.rounds:AT_REST_SHARE": "equivar.simulation.settling",
    "equivar.simulation.taps": "equivar.simulation.simulate",
    "equivar.study.salvage": "equivar.study.load",
    "equivar.study.spec:DER_ID_PATTERN": "equivar.control.der",
    "equivar.study.survey": "equivar.simulation.survey",
    "equivar.web.asgi": "equivar.web.problems",
    "equivar.web.logs": "equivar.web.program",
    "equivar.wire.agent:Reading": "equivar.control.controller",
    "equivar.wire.timing": "equivar.wire.grid",
    "equivar_agent.curves:Shelf": "equivar_agent.curves:BundleCache",
    "equivar_agent.own": "equivar_agent.agent",
    "equivar_cli.payers": "equivar_cli.output",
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
    "equivar_cli.report.words:Controller": "equivar_trainer.comparison.controllers",
    "equivar_cli.report.words:amount": "equivar.metrics",
    "equivar_cli.starter.rooftops": "equivar_cli.starter.sites",
    "equivar_cli.supervisor.extras": "equivar_cli.supervisor.preflight",
    "equivar_cli.supervisor.options": "equivar_cli.options",
    "equivar_cli.supervisor.ports": "equivar_cli.supervisor.preflight",
    "equivar_cli.supervisor.store": "equivar_cli.supervisor.preflight",
    "equivar_cli.supervisor.watch": "equivar_cli.supervisor.stack",
    "equivar_grid.agents.session:DEAD_AFTER_S": "equivar.wire.agent",
    "equivar_grid.flows": "equivar_grid.views",
    "equivar_grid.flows:Flows": "equivar_grid.views:_PresentFlows",
    "equivar_grid.history.envelope": "equivar_grid.history.series",
    "equivar_grid.history.model": "equivar_grid.history.series",
    "equivar_grid.history.recorded": "equivar_grid.history.source",
    "equivar_grid.hunting": "equivar.simulation.switching",
    "equivar_grid.routes.history": "equivar_grid.routes.runs",
    "equivar_grid.routes.history:After": "equivar_grid.routes.runs:AfterRound",
    "equivar_grid.server": "equivar_grid.app",
    "equivar_trainer.breakpoints": "equivar_trainer.methods.breakpoints",
    "equivar_trainer.breakpoints:REACH_PU": "equivar_trainer.shapes.breakpoints",
    "equivar_trainer.channels:Channels": "equivar.control.channels",
    "equivar_trainer.channels:curtailing_as": "equivar.study.model:Study.curtailing_as",
    "equivar_trainer.comparison.baselines": "equivar_trainer.comparison.controllers",
    "equivar_trainer.comparison.compare:Comparison Outcome": "equivar_trainer.comparison.outcomes",
    "equivar_trainer.comparison.controllers:ALL_CONTROLLERS": "equivar_trainer.comparison.controllers:SELECTABLE",
    "equivar_trainer.comparison.controllers:run_opf": "equivar_trainer.comparison.reach",
    "equivar_trainer.comparison.fairness": "equivar_trainer.comparison.compare",
    "equivar_trainer.comparison.fairness:FAIR LEAST VARIANTS": "equivar_trainer.comparison.controllers",
    "equivar_trainer.comparison.power": "equivar.simulation.survey",
    "equivar_trainer.comparison.stress": "equivar.simulation.stress",
    "equivar_trainer.fitting": None,
    "equivar_trainer.fitting.closed_loop": "equivar_trainer.methods.closed_loop",
    "equivar_trainer.fitting.closed_loop:Candidate Chosen Curves": "equivar_trainer.selection",
    "equivar_trainer.fitting.closed_loop:Shape": "equivar_trainer.shapes",
    "equivar_trainer.fitting.copies": "equivar_trainer.problem.variations",
    "equivar_trainer.fitting.copies:Copies": "equivar_trainer.problem.variations:Variations",
    "equivar_trainer.fitting.equilibrium": "equivar_trainer.problem.equilibrium",
    "equivar_trainer.fitting.fairness": "equivar_trainer.methods.closed_loop",
    "equivar_trainer.fitting.least_squares": "equivar_trainer.methods.paper",
    "equivar_trainer.fitting.network": "equivar_trainer.shapes.network",
    "equivar_trainer.fitting.pair": "equivar_trainer.shapes",
    "equivar_trainer.fitting.pair:Curves": "equivar_trainer.selection",
    "equivar_trainer.fitting.pair:Kind": "equivar_trainer.shapes:Family",
    "equivar_trainer.fitting.pair:Pair": "equivar_trainer.shapes:Stack",
    "equivar_trainer.fitting.slopes": "equivar_trainer.problem",
    "equivar_trainer.fitting.surrogate": "equivar_trainer.problem.surrogate",
    "equivar_trainer.fitting.surrogate:Knots": "equivar_trainer.problem.equilibrium",
    "equivar_trainer.fitting.threads": "equivar_trainer.methods",
    "equivar_trainer.fitting.watt_network": None,
    "equivar_trainer.fitting.watt_ramp": "equivar_trainer.shapes.breakpoints",
    "equivar_trainer.fitting.watt_ramp:WattRamp": "equivar_trainer.shapes.breakpoints:Ramp",
    "equivar_trainer.opf.circles": "equivar_trainer.opf.qp",
    "equivar_trainer.opf.live": "equivar_trainer.opf.sequential",
    "equivar_trainer.report.who_pays": "equivar_trainer.report.curtailment",
    "equivar_trainer.report.who_pays:curtailment_points": "equivar_trainer.report.verdict",
    "equivar_trainer.report.words:CONTROLLERS": "equivar_trainer.comparison.controllers:COMPARED",
    "equivar_trainer.report.words:Controller described": "equivar_trainer.comparison.controllers",
    "equivar_trainer.report.words:amount": "equivar.metrics",
    "equivar_trainer.scenarios": "equivar_trainer.problem.scenarios",
    "equivar_trainer.service.examples": "equivar_trainer.service.submission",
    "equivar_trainer.sweep.parcel": "equivar_trainer.sweep.cases",
}
"""A `module` has gone into another, or with None nowhere. The names in `module:a b` have gone to
another module, where a `module:c` says that the one name is now c.
"""

_NAMES = {
    (module, name): new
    for old, new in MOVED.items()
    for module, _, names in [old.partition(":")]
    for name in names.split()
}
_LOST_A_NAME = {module for module, _ in _NAMES}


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
    place = _NAMES.get((module, name)) or MOVED.get(module)
    if place and name.isidentifier() and not name.startswith("__"):
        place = place if ":" in place else f"{place}:{name}"
        with suppress(AttributeError):
            found = resolve_name(place)
            _warn(f"{module}.{name}", place.replace(":", "."))
            return found
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _names_of(module: str) -> list[str]:
    """For `import *` from a module that has gone."""
    names = [name for old, name in _NAMES if old == module]
    if home := MOVED[module]:
        names += [name for name in vars(import_module(home)) if not name.startswith("_")]
    return names


def _warn(old: str, new: str | None) -> None:
    advice = f"Use {new}." if new else "What it held has moved."
    warnings.warn(f"{old} is deprecated. {advice}", DeprecationWarning, stacklevel=3)
