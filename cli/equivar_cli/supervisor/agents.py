"""Which DERs each agent process hosts."""

from collections.abc import Collection

from equivar.errors import InputError, listing, suggestion
from equivar.study.model import Study
from equivar_cli.options import MAX_DERS_PER_PROCESS

_MOST_PROCESSES = 100
"""Each is a Python process with ONNX Runtime, so a larger fleet shares processes."""


def agent_groups(
    study: Study, ders_per_process: int | None = None, external: Collection[str] = ()
) -> list[list[str]]:
    """The DER ids of each process, leaving out the `external` ones; `*` is all of them."""
    external = [external] if isinstance(external, str) else external
    require_ders(study, set(external) - {"*"})
    ids = [der.id for der in study.ders]
    hosted = [] if "*" in external else [name for name in ids if name not in external]
    size = ders_per_process or (1 if len(hosted) <= _MOST_PROCESSES else MAX_DERS_PER_PROCESS)
    return [hosted[start : start + size] for start in range(0, len(hosted), size)]


def require_ders(study: Study, names: Collection[str]) -> None:
    ids = [der.id for der in study.ders]
    for name in names:
        if name not in ids:
            hint = suggestion(name, ids) or f" It has {listing(ids)}."
            raise InputError(f'study "{study.name}" has no DER "{name}".{hint}')
