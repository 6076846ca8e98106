"""Volt/Var curves: non-increasing maps from a DER's voltage (p.u.) to its q (kvar).

Every curve is called as `curve(v_pu, p_kw)`. Only a `BlendedCurve` reads the DER's available power.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from equivar.arrays import Array, Vector
from equivar.errors import InputError, listing

_SLOPE_GRID = 0.04
"""Spacing of the search for a tanh curve's largest slope, in units of 1/gain."""
_SLOPE_BLOCK = 400
"""Points searched at a time: few enough that most of a sharp curve's steps are out of reach."""
TANH_REACH = 19.0
"""Further than this many 1/gain from its centre, a tanh is ±1 to the last bit."""

NEEDS_POWER = "this curve also reads the DER's available power, so it needs p_kw beside v_pu."


def _keep_as_vectors(owner: object, *names: str) -> None:
    """Turn those fields into float arrays, and refuse any that compiled code could read past."""
    wanted = f"{' and '.join(names)} must be one or more numbers in a list"
    try:
        vectors = [np.asarray(getattr(owner, name), dtype=float) for name in names]
    except (TypeError, ValueError):
        raise InputError(f"{wanted}.") from None
    shapes = [vector.shape for vector in vectors]
    if len(set(shapes)) > 1 or len(shapes[0]) != 1 or shapes[0] == (0,):
        raise InputError(f"{wanted}, of one length, not {' and '.join(map(str, shapes))}.")
    for name, vector in zip(names, vectors, strict=True):
        object.__setattr__(owner, name, vector)


@dataclass(frozen=True, eq=False)
class TanhCurve:
    """φ(v) = offset + Σ weight·tanh(gain·(v − centre)), with weights ≤ 0 and gain > 0.

    This is what training gives. Call it with voltages in p.u., of any shape, for q in kvar.

    Attributes:
        offset_kvar: The q halfway between its two ends.
        weights_kvar: [K] half of the fall at each centre, as a negative number.
        centres_pu: [K] where those falls are.
        gain_per_pu: How sharp they all are.

    Raises:
        InputError: If a value is not finite, a sign is wrong, or the two lists differ in length.

    Examples:
        >>> from equivar import TanhCurve
        >>> curve = TanhCurve(0, weights_kvar=[-100], centres_pu=[1.0], gain_per_pu=50)
        >>> curve([0.9, 1.0, 1.02]).round().tolist()
        [100.0, 0.0, -76.0]
        >>> curve
        <TanhCurve: 100 to -100 kvar, at most 5004 kvar per p.u.>
    """

    offset_kvar: float
    weights_kvar: Vector
    centres_pu: Vector
    gain_per_pu: float

    def __post_init__(self) -> None:
        _keep_as_vectors(self, "weights_kvar", "centres_pu")
        values = [self.offset_kvar, self.gain_per_pu, *self.weights_kvar, *self.centres_pu]
        if not np.isfinite(values).all() or self.gain_per_pu <= 0 or self.weights_kvar.max() > 0:
            raise InputError("a curve needs finite values, weights ≤ 0 and a gain > 0.")

    def __repr__(self) -> str:
        first, last = self(np.array([-np.inf, np.inf]))
        slope = f"at most {self.max_slope():.0f} kvar per p.u."
        return f"<TanhCurve: {first:.4g} to {last:.4g} kvar, {slope}>"

    def __call__(self, v_pu: Array, p_kw: Array | None = None) -> Array:
        return self.offset_kvar + self._activations(v_pu) @ self.weights_kvar

    def steepness(self, v_pu: Array, p_kw: Array | None = None) -> Array:
        """−dφ/dv in kvar per p.u."""
        return -self.gain_per_pu * ((1.0 - self._activations(v_pu) ** 2) @ self.weights_kvar)

    def max_slope(self) -> float:
        """A true upper bound on the steepness f, within 0.1 % of its maximum.

        f peaks where some term is concave, so within 0.66/gain of a centre. Since
        `|f″| ≤ 4·gain²·f`, a grid of spacing h there misses the peak by a factor of at most
        1 − (gain·h)²/2.
        """
        return self._slope_bound

    @cached_property
    def _slope_bound(self) -> float:
        spacing = _SLOPE_GRID / self.gain_per_pu
        reach = int(0.66 / _SLOPE_GRID) + 2
        nearest = np.round(self.centres_pu / spacing)
        grid = np.unique(nearest[:, None] + np.arange(-reach, reach + 1)) * spacing
        steepest, margin = 0.0, TANH_REACH / self.gain_per_pu
        for v_pu in np.array_split(grid, 1 + len(grid) // _SLOPE_BLOCK):
            near = (v_pu[0] - margin < self.centres_pu) & (self.centres_pu < v_pu[-1] + margin)
            activations = np.tanh(self.gain_per_pu * (v_pu[:, None] - self.centres_pu[near]))
            steepest = max(steepest, -float(((1 - activations**2) @ self.weights_kvar[near]).min()))
        return self.gain_per_pu * steepest / (1.0 - _SLOPE_GRID**2 / 2)

    def _activations(self, v_pu: Array) -> Array:
        return np.tanh(self.gain_per_pu * (np.asarray(v_pu)[..., None] - self.centres_pu))


@dataclass(frozen=True, eq=False)
class PiecewiseCurve:
    """Straight lines between breakpoints, and flat beyond them, as field inverters take it.

    Call it with voltages in p.u., of any shape, for q in kvar.

    Attributes:
        v_pu: The breakpoints' voltages, rising.
        q_kvar: The q at each, positive for injection, and never rising. In a curve that caps p,
            these are kW.

    Raises:
        InputError: If the breakpoints are out of order, jump, or are not finite.

    Examples:
        >>> from equivar import PiecewiseCurve
        >>> curve = PiecewiseCurve([0.92, 0.98, 1.02, 1.08], [300, 0, 0, -300])
        >>> curve([0.90, 1.00, 1.05]).round().tolist()
        [300.0, 0.0, -150.0]
        >>> curve
        PiecewiseCurve(v_pu=[0.92, 0.98, 1.02, 1.08], q_kvar=[300, 0, 0, -300])
    """

    v_pu: Vector
    q_kvar: Vector

    def __post_init__(self) -> None:
        _keep_as_vectors(self, "v_pu", "q_kvar")
        if not np.isfinite([self.v_pu, self.q_kvar]).all():
            raise InputError("breakpoints need finite values.")
        dv, dq = np.diff(self.v_pu), np.diff(self.q_kvar)
        if not ((dv >= 0) & (dq <= 0) & ((dv > 0) | (dq == 0))).all():
            raise InputError("breakpoints need rising voltages, q that never rises, and no jump.")

    def __repr__(self) -> str:
        v_pu, q_kvar = (listing(f"{x:g}" for x in values) for values in (self.v_pu, self.q_kvar))
        return f"PiecewiseCurve(v_pu=[{v_pu}], q_kvar=[{q_kvar}])"

    def __call__(self, v_pu: Array, p_kw: Array | None = None) -> Array:
        return np.interp(v_pu, self.v_pu, self.q_kvar)

    def steepness(self, v_pu: Array, p_kw: Array | None = None) -> Array:
        """−dφ/dv in kvar per p.u.; at a breakpoint, that of the segment to its right."""
        return self._slopes()[np.searchsorted(self.v_pu, v_pu, side="right")]

    def max_slope(self) -> float:
        """The steepness of its steepest segment, in kvar per p.u."""
        return float(self._slopes().max())

    def _slopes(self) -> Vector:
        dv = np.diff(self.v_pu)
        return np.pad(-np.diff(self.q_kvar) / np.where(dv > 0, dv, 1.0), 1)


VoltageCurve = TanhCurve | PiecewiseCurve
"""A curve in v alone."""


@dataclass(frozen=True, eq=False)
class Hats:
    """One weight for each knot: 1 there, and falling straight to 0 at the knots beside it.

    They add up to 1 at any p. Beyond the ends, the nearest knot has all the weight.

    Attributes:
        knots_kw: The available power at which each part of a `BlendedCurve` holds alone.

    Raises:
        InputError: Unless there are two or more knots, finite and rising.

    Examples:
        >>> from equivar import Hats
        >>> Hats([0, 400, 800])(100).tolist()
        [0.75, 0.25, 0.0]
    """

    knots_kw: Vector

    def __post_init__(self) -> None:
        _keep_as_vectors(self, "knots_kw")
        knots = self.knots_kw
        if len(knots) < 2 or not np.isfinite(knots).all() or np.diff(knots).min() <= 0:
            raise InputError("a curve that reads p needs two or more powers, finite and rising.")

    def __len__(self) -> int:
        return len(self.knots_kw)

    def __call__(self, p_kw: Array) -> Array:
        """[..., knots] for the powers [...]."""
        return np.stack([np.interp(p_kw, self.knots_kw, hat) for hat in np.eye(len(self))], axis=-1)


@dataclass(frozen=True, eq=False)
class Headroom:
    """One weight, √(s² − p²)/s: the share of its rating that an inverter has left for q.

    Attributes:
        s_kva: That rating.

    Raises:
        InputError: Unless the rating is above 0.

    Examples:
        >>> from equivar import Headroom
        >>> Headroom(s_kva=500)(300).round(3).tolist()
        [0.8]
    """

    s_kva: float

    def __post_init__(self) -> None:
        if not 0 < self.s_kva < np.inf:
            raise InputError("a curve on the available vars needs a rating above 0 kVA.")

    def __len__(self) -> int:
        return 1

    def __call__(self, p_kw: Array) -> Array:
        """[..., 1] for the powers [...]."""
        return np.sqrt(np.maximum(1.0 - (np.asarray(p_kw)[..., None] / self.s_kva) ** 2, 0.0))


@dataclass(frozen=True, eq=False)
class BlendedCurve:
    """φ(v, p) = Σ blend(p)ₖ·partₖ(v), where p is the DER's own available power.

    The blend's weights are never negative and add up to at most 1. So at each p this is a curve
    that never rises and is no steeper than its steepest part, and the certificate holds for it.
    The parts differ in their kvar alone: they share their centres and gain, or their breakpoints.

    Call it with voltages in p.u. and available powers in kW, for q in kvar.

    Attributes:
        parts: Curves in v alone.
        blend: `Hats` with a knot for each part, or `Headroom` for a single part.

    Raises:
        InputError: If the parts do not fit the blend or each other, or if it is called without p.

    Examples:
        >>> from equivar import BlendedCurve, Hats, PiecewiseCurve
        >>> dark = PiecewiseCurve([0.95, 1.05], [100, -100])
        >>> sunny = PiecewiseCurve([0.95, 1.05], [0, -200])
        >>> curve = BlendedCurve((dark, sunny), Hats([0, 800]))
        >>> round(float(curve(1.0, p_kw=400)))
        -50
        >>> curve.at_power(400)
        PiecewiseCurve(v_pu=[0.95, 1.05], q_kvar=[50, -150])
    """

    parts: tuple[VoltageCurve, ...]
    blend: Hats | Headroom

    def __post_init__(self) -> None:
        if len(self.parts) != len(self.blend):
            raise InputError(f"this curve needs {len(self.blend)} parts, not {len(self.parts)}.")
        if len({_layout(part) for part in self.parts}) > 1:
            raise InputError("a curve's parts must share their centres and gain, or breakpoints.")

    def __repr__(self) -> str:
        parts = f"{len(self.parts)} × {type(self.parts[0]).__name__} by {type(self.blend).__name__}"
        return f"<BlendedCurve: {parts}, at most {self.max_slope():.0f} kvar per p.u.>"

    def __call__(self, v_pu: Array, p_kw: Array | None = None) -> Array:
        return self._blended([part(v_pu) for part in self.parts], p_kw)

    def steepness(self, v_pu: Array, p_kw: Array | None = None) -> Array:
        """−∂φ/∂v in kvar per p.u."""
        return self._blended([part.steepness(v_pu) for part in self.parts], p_kw)

    def max_slope(self) -> float:
        """An upper bound on the steepness at any v and any p."""
        return max(part.max_slope() for part in self.parts)

    def at_power(self, p_kw: float) -> VoltageCurve:
        """The curve in v alone that holds at one power."""
        weights, first = self.blend(np.array(p_kw)), self.parts[0]

        def mixed(name: str) -> Array:
            terms = (w * getattr(part, name) for w, part in zip(weights, self.parts, strict=True))
            return np.asarray(sum(terms))

        if isinstance(first, PiecewiseCurve):
            return replace(first, q_kvar=mixed("q_kvar"))
        offset_kvar = float(mixed("offset_kvar"))
        return replace(first, offset_kvar=offset_kvar, weights_kvar=mixed("weights_kvar"))

    def _blended(self, values: list[Array], p_kw: Array | None) -> Array:
        if p_kw is None:
            raise InputError(NEEDS_POWER)
        return np.asarray((np.stack(values, axis=-1) * self.blend(p_kw)).sum(axis=-1))


def _layout(curve: VoltageCurve) -> tuple[object, ...]:
    if isinstance(curve, PiecewiseCurve):
        return ("breakpoints", *curve.v_pu)
    return ("centres", curve.gain_per_pu, *curve.centres_pu)


Curve = VoltageCurve | BlendedCurve


def cut_curve(curve: PiecewiseCurve, low: float, high: float) -> PiecewiseCurve:
    """The same curve, level at `high` and `low` where it went beyond them. It gains no points."""
    v_pu, values = curve.v_pu, curve.q_kvar
    if values[0] <= low or values[-1] >= high:
        return PiecewiseCurve(v_pu, values.clip(low, high))
    if above := int((values > high).sum()):
        segment = [above, above - 1]
        crossing_pu = np.interp(high, values[segment], v_pu[segment])
        kept = v_pu > crossing_pu
        v_pu, values = np.r_[crossing_pu, v_pu[kept]], np.r_[high, values[kept]]
    if below := int((values < low).sum()):
        segment = [-below, -below - 1]
        crossing_pu = np.interp(low, values[segment], v_pu[segment])
        kept = v_pu < crossing_pu
        v_pu, values = np.r_[v_pu[kept], crossing_pu], np.r_[values[kept], low]
    return PiecewiseCurve(v_pu, values)
