"""pandapower's transformer models as branches, with its default T equivalent circuit."""

import cmath
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import combinations
from math import asin, radians, sqrt

from equivar.feeder.pandapower.tables import Row
from equivar.plant.branch import Branch, Rating, t_section

_NEXT = {"hv": "mv", "mv": "lv", "lv": "hv"}
"""`vk_hv_percent` is measured from hv to mv, and so on round the windings."""


def two_winding(row: Row, kv: Mapping[str, float]) -> Branch:
    """`kv` holds the base voltage of each bus."""
    hv, lv = row.reference("hv_bus"), row.reference("lv_bus")
    rated = {side: complex(row.positive(f"vn_{side}_kv")) for side in ("hv", "lv")}
    for changer in ("tap", "tap2"):
        if (side := str(row.cells.get(f"{changer}_side"))) in rated:
            rated[side] *= _tap(row, changer)
    mva, parallel = row.positive("sn_mva"), row.positive("parallel", 1)
    z = _leakage(row, "") / mva / parallel
    share_r, share_x = (
        row.number(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance")
    )
    z_hv = complex(share_r * z.real, share_x * z.imag)
    section = t_section(z_hv, z - z_hv, _magnetising(row, mva) * parallel)
    from_turns = rated["hv"] / kv[hv] * _turn(row.number("shift_degree", 0))
    branch = _between(row.id, hv, lv, section, from_turns, rated["lv"] / kv[lv])
    if not (limit_mva := mva * parallel * row.limit("df", 1)):
        return branch
    return replace(branch, ratings=tuple(_rating(row, side, limit_mva, kv) for side in rated))


def three_winding(row: Row, kv: Mapping[str, float], cut_off: Collection[str]) -> list[Branch]:
    """A branch for each pair of windings, with the star point eliminated.

    The windings at the buses in `cut_off` are open.
    """
    mva = {side: row.positive(f"sn_{side}_mva") for side in _NEXT}
    pair = {
        side: _leakage(row, f"_{side}") / min(mva[side], mva[following])
        for side, following in _NEXT.items()
    }
    arms = []
    for side, opposite in _NEXT.items():
        bus, z = row.reference(f"{side}_bus"), sum(pair.values()) / 2 - pair[opposite]
        if not z:
            raise row.error(f"the {side} winding's share of the impedance is exactly 0.")
        losses_here = row.cells.get("loss_side", "hv") == side
        section = t_section(z / 2, z / 2, _magnetising(row, mva[side]) if losses_here else 0j)
        shift = 0.0 if side == "hv" else row.number(f"shift_{side}_degree", 0)
        outer, inner = row.positive(f"vn_{side}_kv") / kv[bus] / _turn(shift), 1 + 0j
        if row.cells.get("tap_side") == side:
            tap = _tap(row, "tap")
            outer, inner = (
                (outer, 1 / tap) if row.flag("tap_at_star_point") else (outer * tap, inner)
            )
        arm = _between(row.id, bus, "star", section, outer, inner)
        arms.append(replace(arm, ratings=(_rating(row, side, mva[side], kv),)))

    live = [arm for arm in arms if arm.from_bus not in cut_off]
    ground = sum(arm.y_to_pu if arm in live else arm.stub("star").y_from_pu for arm in arms)
    total = ground + sum(1 / arm.z_pu for arm in live)
    legs = {arm: arm.y_from_pu + ground / arm.z_pu / total for arm in live}
    if len(live) == 1:
        (arm,) = live
        y_pu = legs[arm] / abs(arm.ratio) ** 2
        return [Branch(row.id, arm.from_bus, arm.from_bus, 0j, y_pu, ratings=arm.ratings)]
    branches = []
    for a, b in combinations(live, 2):
        name = f"{row.table}_{row.index}:{a.from_bus}-{b.from_bus}"
        section = total * a.z_pu * b.z_pu, legs[a] / (len(live) - 1), legs[b] / (len(live) - 1)
        branch = _between(name, a.from_bus, b.from_bus, section, a.ratio, b.ratio)
        branches.append(replace(branch, ratings=a.ratings + b.ratings))
    return branches


def has_idle_tap(row: Row) -> bool:
    """Whether the tap is off neutral but without effect, as pandapower 3 has it with no type."""
    return _tap_kind(row, "tap") is None and bool(_tap_steps(row, "tap"))


def _between(
    name: str,
    from_bus: str,
    to_bus: str,
    section: tuple[complex, complex, complex],
    from_turns: complex,
    to_turns: complex,
) -> Branch:
    """A π section with an ideal transformer at each end; it sees a bus's voltage over its turns."""
    z, y_from, y_to = section
    scale = abs(to_turns) ** 2
    scaled = z * scale, y_from / scale, y_to / scale
    return Branch(name, from_bus, to_bus, *scaled, from_turns / to_turns, is_transformer=True)


def _rating(row: Row, side: str, mva: float, kv: Mapping[str, float]) -> Rating:
    """The current of a winding at its rated power and voltage, wherever the tap is."""
    bus = row.reference(f"{side}_bus")
    element = row.id if row.table == "trafo" else f"{row.table}_{row.index}"
    return Rating(element, bus, mva * kv[bus] / row.positive(f"vn_{side}_kv"))


def _turn(degrees: float) -> complex:
    return cmath.rect(1, radians(degrees))


def _leakage(row: Row, side: str) -> complex:
    """Short-circuit impedance, in per unit of the transformer's own rating."""
    size, real = row.number(f"vk{side}_percent"), row.number(f"vkr{side}_percent")
    if abs(real) > abs(size):
        raise row.error(f"vkr{side}_percent is larger than vk{side}_percent.")
    return complex(real, sqrt(size**2 - real**2) * (1 if size > 0 else -1)) / 100


def _magnetising(row: Row, mva: float) -> complex:
    iron_mw, size_mva = row.number("pfe_kw", 0) / 1000, row.number("i0_percent", 0) / 100 * mva
    return complex(iron_mw, -sqrt(max(size_mva**2 - iron_mw**2, 0)))


def _tap_steps(row: Row, changer: str) -> float:
    position = row.number(f"{changer}_pos", row.number(f"{changer}_neutral", 0))
    return position - row.number(f"{changer}_neutral", position)


def _tap_kind(row: Row, changer: str) -> str | None:
    column = f"{changer}_changer_type"
    # In pandapower 2 every tap counts. It has no such column, nor a phase shifter of 3 windings.
    shifter_given = f"{changer}_phase_shifter" in row.cells and column not in row.cells
    if shifter_given or (row.major_version == 2 and column not in row.cells):
        return "Ideal" if row.flag(f"{changer}_phase_shifter") else "Ratio"
    kind = row.cells.get(column)
    return kind if kind in ("Ratio", "Symmetrical", "Ideal") else None


def _tap(row: Row, changer: str) -> complex:
    """The factor by which a tap changer multiplies the voltage of its winding."""
    kind, steps = _tap_kind(row, changer), _tap_steps(row, changer)
    change = steps * row.number(f"{changer}_step_percent", 0) / 100
    degrees = row.number(f"{changer}_step_degree", 0)
    if kind is None:
        return 1 + 0j
    if abs(change) >= 1:
        raise row.error(f"{changer}_pos changes the voltage by {change:.0%}.")
    if kind == "Ideal":
        return _turn(steps * degrees) if degrees else cmath.rect(1, 2 * asin(change / 2))
    return 1 + change * _turn(degrees)
