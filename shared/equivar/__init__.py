"""Learned, certified Volt/Var curves for distribution feeders.

Read a study with `load_study`, and run it with `simulate` under a `Fleet` of curves, a `Bundle` or
a `Controller` of your own. `certify_curves` says how fast curves may move. `GridClient` and `Agent`
talk to a live grid. Training, comparison, reports, export and sweeps are in `equivar_trainer`.

Voltages are in p.u., and powers in kW and kvar. A DER's q is positive when it injects. Shapes are
in brackets, with D for the DERs, N for the nodes and C for live regulators and capacitors.

Names are imported on first use, so that an agent never pays for the power flow.
"""

from typing import TYPE_CHECKING, Any

from equivar._old_names import forward_old_names
from equivar.lazy import LazyNames

if TYPE_CHECKING:
    from equivar.bundle.store import Bundle, load_bundle, make_bundle
    from equivar.client.agent import Agent
    from equivar.client.grid import GridClient
    from equivar.client.http import RefusedError
    from equivar.control.certificate import Certificate
    from equivar.control.controller import Controller, CurveController, Reading, Setpoint
    from equivar.control.curves import BlendedCurve, Hats, Headroom, PiecewiseCurve, TanhCurve
    from equivar.control.der import Band, Der
    from equivar.control.fleet import Fleet, droop_curves
    from equivar.controllers import OnnxController, load_controller
    from equivar.errors import (
        CertificateError,
        EquivarError,
        InputError,
        PowerFlowDivergedError,
        ServiceError,
    )
    from equivar.feeder.base import Feeder
    from equivar.feeder.load import load_feeder
    from equivar.learning import DerParallelEnv, FleetEnv, PolicyController, Truth, band_then_loss
    from equivar.simulation.results import Run
    from equivar.simulation.simulate import simulate
    from equivar.study.certify import certify_curves
    from equivar.study.load import load_study
    from equivar.study.model import Study

    __version__: str

__all__ = [
    "Agent",
    "Band",
    "BlendedCurve",
    "Bundle",
    "Certificate",
    "CertificateError",
    "Controller",
    "CurveController",
    "Der",
    "DerParallelEnv",
    "EquivarError",
    "Feeder",
    "Fleet",
    "FleetEnv",
    "GridClient",
    "Hats",
    "Headroom",
    "InputError",
    "OnnxController",
    "PiecewiseCurve",
    "PolicyController",
    "PowerFlowDivergedError",
    "Reading",
    "RefusedError",
    "Run",
    "ServiceError",
    "Setpoint",
    "Study",
    "TanhCurve",
    "Truth",
    "band_then_loss",
    "certify_curves",
    "droop_curves",
    "load_bundle",
    "load_controller",
    "load_feeder",
    "load_study",
    "make_bundle",
    "simulate",
]

_EXTRAS = dict.fromkeys(["bundle", "feeder", "simulation", "study"], "sim")
_NAMES = LazyNames(__name__, __file__, {"": "agent", "learning": "learning", **_EXTRAS})
__all__[:] = _NAMES.installed()
forward_old_names()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version("equivar")
    return _NAMES.load(name)


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__")), "__version__"]
