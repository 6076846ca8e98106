"""Controllers of your own, for `simulate`, `compare`, the environments and live agents.

No service imports this package, so nothing that is sent to one can load code.
"""

from equivar.control.controller import Controller, CurveController, Reading, Setpoint
from equivar.controllers.load import load_controller
from equivar.controllers.onnx_controller import OnnxController

__all__ = [
    "Controller",
    "CurveController",
    "OnnxController",
    "Reading",
    "Setpoint",
    "load_controller",
]
