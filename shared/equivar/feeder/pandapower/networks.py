"""The packaged networks that can be named as a feeder: pandapower's examples, and SimBench grids.

A SimBench grid is read once per process, for both the feeder and its year of profiles.
"""

import random
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from equivar.errors import InputError, suggestion
from equivar.feeder.pandapower.tables import Net, from_object

_PLAIN_BUILDERS = """
    mv_oberrhein lv_schutterwald case33bw ieee_european_lv_asymmetric simple_four_bus_system
    simple_mv_open_ring_net panda_four_load_branch four_loads_with_branches_out
    create_cigre_network_mv create_cigre_network_lv create_dickert_lv_network
    create_synthetic_voltage_control_lv_network create_kerber_dorfnetz
    create_kerber_landnetz_freileitung_1 create_kerber_landnetz_freileitung_2
    create_kerber_landnetz_kabel_1 create_kerber_landnetz_kabel_2
    create_kerber_vorstadtnetz_kabel_1 create_kerber_vorstadtnetz_kabel_2
    kb_extrem_landnetz_freileitung kb_extrem_landnetz_freileitung_trafo kb_extrem_landnetz_kabel
    kb_extrem_landnetz_kabel_trafo kb_extrem_dorfnetz kb_extrem_dorfnetz_trafo
    kb_extrem_vorstadtnetz_1 kb_extrem_vorstadtnetz_2 kb_extrem_vorstadtnetz_trafo_1
    kb_extrem_vorstadtnetz_trafo_2 example_simple example_multivoltage create_cigre_network_hv
"""

_SIMBENCH_CODE = re.compile(r"simbench:\s*(.*)|(1-\w+-[\w-]+-[\w.]*-\d-(?:no_)?sw)", re.IGNORECASE)


def short_name(text: str) -> str:
    """One spelling for `create_cigre_network_mv()`, `cigre_mv` and `CIGRE-MV`."""
    words = re.split(r"[-_ ]+", text.strip().lower().removesuffix("()"))
    return "_".join(word for word in words if word not in ("create", "network"))


NETWORKS: dict[str, tuple[str, dict[str, Any]]] = {
    **{short_name(builder): (builder, {}) for builder in _PLAIN_BUILDERS.split()},
    "mv_oberrhein_generation": ("mv_oberrhein", {"scenario": "generation"}),
    "cigre_mv_pv_wind": ("create_cigre_network_mv", {"with_der": "pv_wind"}),
    "cigre_mv_all": ("create_cigre_network_mv", {"with_der": "all"}),
}
"""The function of `pandapower.networks` behind each name, and its arguments."""


@contextmanager
def quietly() -> Iterator[None]:
    """Hide what pandapower and SimBench warn of in their own data and in pandas."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def build(name: str) -> Net:
    """The network with this key of `NETWORKS`."""
    builder, arguments = NETWORKS[name]
    state = random.getstate()
    try:
        with quietly():
            import pandapower.networks

            random.seed(0)  # the Kerber networks draw their cable types at random
            net = getattr(pandapower.networks, builder)(**arguments)
    finally:
        random.setstate(state)
    return from_object(net, f"pandapower:{name}")


def simbench_code(text: str) -> str | None:
    """The code in `simbench:CODE` or in a bare code; None for any other text."""
    match = _SIMBENCH_CODE.fullmatch(text.strip())
    return None if match is None else match[2] or match[1]


def simbench_grid(code: str) -> tuple[Net, dict[str, Any]]:
    """The grid, and its tables of relative profiles. Callers must change neither."""
    return _read_simbench(_known_code(simbench_code(code) or code))


def _known_code(code: str) -> str:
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
def _read_simbench(code: str) -> tuple[Net, dict[str, Any]]:
    import simbench

    with quietly():
        net = simbench.get_simbench_net(code)
    return from_object(net, f"simbench:{code}"), net.profiles
