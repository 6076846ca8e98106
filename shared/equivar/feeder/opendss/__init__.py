"""Three-phase feeders, solved by the OpenDSS engine through OpenDSSDirect.py."""

from equivar.feeder.opendss.read import read_opendss

__all__ = ["read_opendss"]
