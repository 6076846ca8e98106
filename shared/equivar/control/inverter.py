"""An inverter as a feeder's own model sets it, and the power that it then gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import hypot, inf
from typing import Final, Literal

import numpy as np

from equivar.arrays import Array, ComplexArray, Vector

AS_IS: Final = "as-is"
"""The name of the controller under which each DER does this."""


@dataclass(frozen=True)
class VoltVar:
    """A Volt/Var curve that the feeder's own model gives one of its inverters."""

    control: str
    """What the model calls it, as in `invcontrol.smart`."""
    v_pu: tuple[float, ...]
    """Rising, and on the base of the bus, as a DER there measures. Level beyond the ends."""
    q_share: tuple[float, ...]
    """Positive for injection."""
    reference: Literal["varmax", "varaval"]
    """What the shares are of: the kvar limit on that side, or √(s² − p²)."""
    step: float | None = None
    """The share of the way to the curve that q moves in a round, if the model fixes one."""
    watt_priority: bool = False
    """Whether q gives way to p at the rated kVA. Otherwise p gives way."""


@dataclass(frozen=True)
class VoltWatt:
    """A Volt/Watt curve that the feeder's own model gives one of its inverters."""

    control: str
    v_pu: tuple[float, ...]
    p_share: tuple[float, ...]
    base_share: float | None
    """What those are shares of, itself as a share of the rated kVA. None is the available power."""


@dataclass(frozen=True)
class Inverter:
    """It is asked for `fixed_kvar` + `kvar_per_kw`·p, unless it has a Volt/Var curve."""

    fixed_kvar: float = 0.0
    kvar_per_kw: float = 0.0
    s_kva: float = inf
    most_injected_kvar: float = inf
    most_absorbed_kvar: float = inf
    no_kvar_below_kw: float = 0.0
    full_kvar_from_kw: float = 0.0
    """Below this power the kvar limits shrink in proportion to it."""
    kvar_in_the_dark: bool = True
    keeps: Literal["vars", "watts", "pf"] = "vars"
    """What does not give way at `s_kva`. A power factor is kept at the kvar limits too."""
    volt_var: VoltVar | None = None
    volt_watt: VoltWatt | None = None

    @property
    def reads_voltage(self) -> bool:
        return bool(self.volt_var or self.volt_watt)

    @property
    def is_idle(self) -> bool:
        """Whether it gives all its power and no q, whatever the voltage."""
        return not (self.fixed_kvar or self.kvar_per_kw or self.reads_voltage)

    def scaled(self, size: float) -> "Inverter":
        """One that is `size` times as large, with the same settings."""
        powers = {k: size * x for k, x in vars(self).items() if k.endswith(("kvar", "kw", "kva"))}
        return replace(self, **powers | {"kvar_per_kw": self.kvar_per_kw})


class Inverters:
    """Many at once. Powers are [..., inverters], and `kw` is what their sources offer."""

    def __init__(self, inverters: Sequence[Inverter]) -> None:
        def each(name: str) -> Vector:
            return np.array([getattr(inverter, name) for inverter in inverters], dtype=float)

        self._fixed_kvar, self._kvar_per_kw = each("fixed_kvar"), each("kvar_per_kw")
        self._injected, self._absorbed = each("most_injected_kvar"), each("most_absorbed_kvar")
        self._no_kvar_kw, self._full_kvar_kw = each("no_kvar_below_kw"), each("full_kvar_from_kw")
        self._s_kva, self._in_the_dark = each("s_kva"), each("kvar_in_the_dark") > 0
        self._keeps = np.array([inverter.keeps for inverter in inverters], dtype=str)
        self._has_var_curve = np.array([bool(each.volt_var) for each in inverters], dtype=bool)
        self._has_watt_curve = np.array([bool(each.volt_watt) for each in inverters], dtype=bool)
        self._most_set_kvar = np.array([_most_set_kvar(each) for each in inverters])
        self._shaped_from_kw = np.array([_shaped_from_kw(each) for each in inverters])

    def kva(self, kw: Array) -> ComplexArray:
        """At their power factor or kvar, inside their limits, with no curve acting."""
        return self._rated(self._within_kvar_limits(kw), self._keeps == "watts")

    def most_kw(self, kw: Array) -> Array:
        """What is left of `kw` where the power factor is kept at a kvar limit."""
        return np.where(self._has_var_curve, kw, self._within_kvar_limits(kw).real)

    def q_range(self, kw: Array, shaped_kvar: Array | float = np.nan) -> tuple[Array, Array]:
        """Lowest and highest q. They are one value for an inverter that reads no voltage.

        A Volt/Watt curve lowers p, and so frees room for q or lowers the q of a power factor.
        `shaped_kvar` is the q in the model's own run. It holds where `kw` does not tell the q: for
        a machine, and for a power factor on panels that offer more than the rating lets through.
        """
        watts_first = (self._keeps == "watts") & ~self._has_watt_curve
        set_kvar = self._rated(self._within_kvar_limits(kw), watts_first).imag
        set_kvar = set_kvar.clip(-self._most_set_kvar, self._most_set_kvar)
        shaped_kvar = np.clip(shaped_kvar, *self._kvar_limits(kw)).clip(-self._s_kva, self._s_kva)
        is_told = np.isnan(shaped_kvar) | (kw < self._shaped_from_kw)
        set_kvar = np.where(is_told, set_kvar, shaped_kvar)
        curtailed_kvar = np.where(self._has_watt_curve, 0.0, set_kvar)
        room_kvar = self._beside(np.where(watts_first, kw, 0.0))
        low, high = (limit.clip(-room_kvar, room_kvar) for limit in self._kvar_limits(kw))
        return (
            np.where(self._has_var_curve, low, np.minimum(set_kvar, curtailed_kvar)),
            np.where(self._has_var_curve, high, np.maximum(set_kvar, curtailed_kvar)),
        )

    def _kvar_limits(self, kw: Array) -> tuple[Array, Array]:
        size_kw = np.abs(kw)
        ramping = size_kw < self._full_kvar_kw
        share = np.divide(size_kw, self._full_kvar_kw, out=np.ones(np.shape(kw)), where=ramping)
        allowed = (size_kw >= self._no_kvar_kw) & ((size_kw > 0) | self._in_the_dark)
        return -self._absorbed * share * allowed, self._injected * share * allowed

    def _within_kvar_limits(self, kw: Array) -> ComplexArray:
        asked = self._fixed_kvar + self._kvar_per_kw * kw
        kvar = asked.clip(*self._kvar_limits(kw))
        held = (self._keeps == "pf") & (kw >= self._full_kvar_kw) & (kvar != asked) & (kvar != 0)
        kept = np.divide(kvar, asked, out=np.ones(np.shape(kw)), where=held)
        return np.asarray(kept * kw + 1j * kvar)

    def _rated(self, kva: ComplexArray, watts_first: Array) -> ComplexArray:
        size_kva = np.abs(kva)
        kw, kvar = np.minimum(kva.real, self._s_kva), kva.imag.clip(-self._s_kva, self._s_kva)
        over = size_kva > self._s_kva
        share = np.divide(self._s_kva, size_kva, out=np.ones(np.shape(kva)), where=over)
        kw_left = np.minimum(kw, self._beside(kvar))
        kvar_left = kvar.clip(-self._beside(kw), self._beside(kw))
        cut = np.where(watts_first, kw + 1j * kvar_left, kw_left + 1j * kvar)
        return np.where(self._keeps == "pf", share * kva, cut)

    def _beside(self, power: Array) -> Array:
        """What the rating leaves at right angles to that power."""
        return np.sqrt(np.maximum(self._s_kva**2 - power**2, 0.0))


def _most_set_kvar(inverter: Inverter) -> float:
    """Under a Volt/Watt curve a power factor holds at the rated kVA, since q follows the cut p."""
    if not (inverter.volt_watt and inverter.kvar_per_kw):
        return inf
    return inverter.s_kva * abs(inverter.kvar_per_kw) / hypot(1, inverter.kvar_per_kw)


def _shaped_from_kw(inverter: Inverter) -> float:
    if inverter.s_kva == inf:
        return -inf
    clips = inverter.kvar_per_kw and inverter.keeps == "vars" and not inverter.reads_voltage
    return inverter.s_kva * (1 - 1e-9) if clips else inf


class OwnLimits:
    """What such inverters, by their places among a fleet's D DERs, make of its limits [..., D]."""

    def __init__(self, inverters: Mapping[int, Inverter]) -> None:
        self._places, self._inverters = list(inverters), Inverters(list(inverters.values()))

    def limits(
        self, p_kw: Array, low: Array, high: Array, own_kvar: Array | None = None
    ) -> tuple[Array, Array]:
        shaped_kvar = np.nan if own_kvar is None else own_kvar[..., self._places]
        own_low, own_high = self._inverters.q_range(p_kw[..., self._places], shaped_kvar)
        return self._with(low, own_low), self._with(high, own_high)

    def most_kw(self, p_kw: Array) -> Array:
        return self._with(p_kw, self._inverters.most_kw(p_kw[..., self._places]))

    def _with(self, others: Array, own: Array) -> Array:
        merged = np.array(others, dtype=float)
        merged[..., self._places] = own
        return merged
