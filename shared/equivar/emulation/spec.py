"""The `[emulation]` and `[[event]]` tables of a study."""

from equivar.schema import Section


class EmulationSpec(Section):
    pass


class Event(Section):
    pass
