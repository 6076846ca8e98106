"""SimBench grids, read once per process: the feeder and its year of profiles share one reading."""

import re
from functools import lru_cache
from typing import Any

from equivar.errors import InputError, suggestion
from equivar.feeder.pandapower.networks import quietly
from equivar.feeder.pandapower.tables import Net, from_object

_CODE = re.compile(r"simbench:\s*(.*)|(1-\w+-[\w-]+-[\w.]*-\d-(?:no_)?sw)", re.IGNORECASE)


def simbench_code(text: str) -> str | None:
    """The code in `simbench:CODE` or in a bare code; None for any other text."""
    match = _CODE.fullmatch(text.strip())
    return None if match is None else match[2] or match[1]


def simbench_grid(code: str) -> tuple[Net, dict[str, Any]]:
    """The grid, and its tables of relative profiles. Callers must change neither."""
    return _read(_known(simbench_code(code) or code))


def _known(code: str) -> str:
    with quietly():
        import simbench

    codes: dict[str, str] = {
        known.lower(): known for known in simbench.collect_all_simbench_codes()
    }
    if (known := codes.get(code.lower())) is None:
        hint = suggestion(code, codes.values()) or ' A code looks like "1-LV-rural1--0-sw".'
        raise InputError(f'SimBench has no grid "{code}".{hint}')
    if known.startswith(("1-EHV", "1-complete")):
        raise InputError(
            f'SimBench grid "{known}" has voltage-controlled generators: not modelled.'
        )
    return known


@lru_cache(maxsize=4)
def _read(code: str) -> tuple[Net, dict[str, Any]]:
    import simbench

    with quietly():
        net = simbench.get_simbench_net(code)
    return from_object(net, f"simbench:{code}"), net.profiles
