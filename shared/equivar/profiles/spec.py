"""The `[profiles]` table of a study."""

from equivar.schema import Section


class ProfilesSpec(Section):
    train: str
    run: str | None = None
