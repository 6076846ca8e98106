"""Bundles: a manifest and one ONNX curve per DER."""
