"""Training, comparison, reports, export to inverters, and sweeps.

`train` fits and certifies a study's curves. `compare` sets them against standard curves and the
OPF, and `write_report` makes a page of that. `export_settings` turns them into inverter settings.
`run_sweep` repeats a study over solar levels, from which `hosting_curves` finds the capacity.

Names are imported on first use, so that the service starts without loading torch.
"""

from typing import TYPE_CHECKING, Any

from equivar.lazy import LazyNames

if TYPE_CHECKING:
    from equivar_trainer.comparison.compare import compare
    from equivar_trainer.comparison.outcomes import Comparison, Outcome
    from equivar_trainer.export import Export, export_settings
    from equivar_trainer.report.page import write_report
    from equivar_trainer.sweep.cases import Plan
    from equivar_trainer.sweep.hosting import HostingCurve, hosting_curves
    from equivar_trainer.sweep.runner import Sweep, run_sweep
    from equivar_trainer.training import train

__all__ = [
    "Comparison",
    "Export",
    "HostingCurve",
    "Outcome",
    "Plan",
    "Sweep",
    "compare",
    "export_settings",
    "hosting_curves",
    "run_sweep",
    "train",
    "write_report",
]

_NAMES = LazyNames(__name__, __file__, {"": "trainer", "report": "report"})
__all__[:] = _NAMES.installed()


def __getattr__(name: str) -> Any:
    return _NAMES.load(name)


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
