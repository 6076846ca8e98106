"""The DER agent: measure, evaluate the ONNX curve, update, send."""
