"""The DER agent: measure, evaluate the ONNX curve, update, send."""

import equivar  # noqa: F401  (it forwards the old names of this package too)
