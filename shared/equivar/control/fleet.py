"""A set of inverters with a curve and a step size for each channel.

The public arguments name a fleet's two kinds of curve. All else reads them as channels.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np

from equivar.arrays import Array, Flags, Vector
from equivar.control.channels import CAP, Channels, Kind, Q
from equivar.control.controller import Controller, CurveController, check_epsilon
from equivar.control.curves import BlendedCurve, Curve, PiecewiseCurve
from equivar.control.der import Band, Der, Ratings
from equivar.control.ieee1547 import CAP_RAMP
from equivar.control.panel import Tuning
from equivar.errors import InputError, counted, listing, suggestion

CERTIFIED_KEYS = "bus", "q_min_kvar", "q_max_kvar", "s_kva", "priority"
"""What a DER must share with the one that its curves were made for."""


@dataclass(frozen=True, eq=False)
class Fleet:
    """A curve for each DER, and the step size with which all follow them: q ← q + ε·(φ(v) − q).

    A fleet is not certified by being made: ask `certify_curves` for an ε.

    Attributes:
        ders: In any order, since a run matches them to its study by id.
        curves: One Volt/Var curve for each DER, in the same order.
        epsilon: The share of the way to its curve that q moves in a round of 0.5 s. Above 0, and at
            most 1.
        watt_curves: Empty, or for each DER None or a Volt/Watt curve: a curve of the same kinds,
            whose values are a cap in kW.
        watt_epsilon: The step size of the caps, if it is not `epsilon`.
        tuning: The settings of regulators and capacitors that go with the curves, as in
            `{"regcontrol.r1": {"vreg": 121.5}}`. A run makes them on its feeder.

    Raises:
        InputError: If ε is out of range, or the curves do not pair with the DERs.

    Examples:
        >>> from equivar import Fleet, droop_curves, load_study, simulate
        >>> study = load_study()
        >>> curves, _ = droop_curves(study.ders, study.band)
        >>> fleet = Fleet(study.ders, curves, epsilon=0.1)
        >>> fleet
        <Fleet: 5 DERs, Volt/Var, ε = 0.1>
        >>> simulate(study, fleet).violation_steps < simulate(study).violation_steps
        True
    """

    ders: tuple[Der, ...]
    curves: tuple[Curve, ...]
    epsilon: float
    watt_curves: tuple[Curve | None, ...] = ()
    watt_epsilon: float | None = None
    tuning: Tuning = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "ders", tuple(self.ders))
        object.__setattr__(self, "curves", tuple(self.curves))
        check_epsilon(self.epsilon)
        if not self.ders or not all(isinstance(der, Der) for der in self.ders):
            raise InputError("a fleet needs one or more Der objects, such as study.ders.")
        if len(self.curves) != len(self.ders):
            raise InputError(
                f"a fleet needs one curve for each DER, and this has {len(self.curves)} for "
                f"{len(self.ders)}."
            )
        if twice := [name for name, n in Counter(der.id for der in self.ders).items() if n > 1]:
            raise InputError(f"the fleet has DER {listing(twice)} more than once.")
        for der, curve in zip(self.ders, self.curves, strict=True):
            if not isinstance(curve, Curve):
                raise InputError(
                    f'the curve of {der.id} is of type "{type(curve).__name__}". A fleet takes a '
                    "PiecewiseCurve, a TanhCurve or a BlendedCurve. Other logic runs as "
                    "{DER id: controller}."
                )
        self._check_watt_curves()

    def __repr__(self) -> str:
        kinds = " and ".join(kind.title for kind in self.kinds)
        tuned = f", {counted(len(self.tuning), 'tuned control')}" if self.tuning else ""
        return f"<Fleet: {counted(len(self.ders), 'DER')}, {kinds}, ε = {self.epsilon:.3g}{tuned}>"

    def matched(self, ders: Sequence[Der]) -> "Fleet":
        """The same curves in the order of a study's `ders`.

        Raises `InputError` unless both have the same ids, each with the same bus and ratings.
        """
        own, wanted = {der.id: der for der in self.ders}, {der.id: der for der in ders}
        problems = [
            f'the fleet has a DER "{name}", and the study has not.{suggestion(name, wanted)}'
            for name in own
            if name not in wanted
        ]
        if absent := [name for name in wanted if name not in own]:
            problems.append(f"the fleet has no curve for the study's DER {listing(absent)}.")
        problems += [
            f"DER {name}: {key} is {getattr(der, key)} in the fleet, and "
            f"{getattr(wanted[name], key)} in the study."
            for name, der in own.items()
            for key in CERTIFIED_KEYS
            if name in wanted and getattr(der, key) != getattr(wanted[name], key)
        ]
        if problems:
            raise InputError(*problems)
        curves = dict(zip(own, self.curves, strict=True))
        watt_curves = dict(zip(own, self.watt_curves, strict=False))
        return replace(
            self,
            ders=tuple(ders),
            curves=tuple(curves[name] for name in wanted),
            watt_curves=tuple(watt_curves.get(name) for name in wanted),
        )

    def controllers(self) -> dict[str, Controller]:
        """Each DER's rule as a controller, as in `fleet.controllers() | {"pv740": mine}`.

        Each carries the fleet's `tuning`, so a run of any of them makes those settings.
        """
        return {
            der.id: CurveController(curve, self.epsilon, watt_curve, self.watt_epsilon, self.tuning)
            for der, curve, watt_curve in zip_longest(self.ders, self.curves, self.watt_curves)
        }

    @classmethod
    def uncontrolled(cls, ders: Sequence[Der]) -> "Fleet":
        """Every DER at the q nearest to zero that its limits allow."""
        flat = PiecewiseCurve(np.array([0.9, 1.1]), np.zeros(2))
        return cls(tuple(ders), (flat,) * len(ders), 1.0)

    @classmethod
    def of_channels(cls, ders: Sequence[Der], curves: Sequence[Curve], epsilon: float) -> "Fleet":
        """From a curve for each q, and then either none or one for each DER with `curtail`."""
        rest = iter(curves[len(ders) :])
        watt_curves = tuple(next(rest, None) if der.curtail else None for der in ders)
        return cls(tuple(ders), tuple(curves[: len(ders)]), epsilon, watt_curves)

    def with_epsilon(self, epsilon: float) -> "Fleet":
        """With that step size on every channel."""
        return replace(self, epsilon=epsilon, watt_epsilon=None)

    @cached_property
    def channels(self) -> Channels:
        """Which DER each of `all_curves` belongs to, and its range."""
        return Channels.capping(Ratings.of(self.ders), self.curtailing)

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """Of channel, that any of its DERs has."""
        return (Q, CAP) if self.curtails else (Q,)

    @property
    def curtails(self) -> bool:
        """Whether any DER has a Volt/Watt curve."""
        return bool(self.watt_curves)

    @cached_property
    def epsilons(self) -> Vector:
        """[K] the step size of each channel."""
        return self.epsilons_on(self.channels)

    def epsilons_on(self, channels: Channels) -> Vector:
        """[K] the step size that it would take on each of some other channels of its DERs."""
        return np.where(channels.is_cap, self.watt_epsilon or self.epsilon, float(self.epsilon))

    def curves_of(self, der: int) -> dict[Kind, Curve]:
        """Those of the DER at that place."""
        watt_curve = self.watt_curves[der] if self.watt_curves else None
        return {Q: self.curves[der]} | ({CAP: watt_curve} if watt_curve else {})

    def curve_values(self, v_pu: Vector, p_kw: Vector) -> Vector:
        """[K] each channel's curve, at the DERs' voltages and available powers [D]."""
        pairs = zip(self.all_curves, self.channels.readers.tolist(), strict=True)
        return np.array([curve(v_pu[der], p_kw[der]) for curve, der in pairs])

    @property
    def reads_power(self) -> bool:
        """Whether any curve takes its DER's available power as a second input."""
        return any(isinstance(curve, BlendedCurve) for curve in self.all_curves)

    @property
    def all_curves(self) -> tuple[Curve, ...]:
        """Each channel's: every Volt/Var curve, and then the Volt/Watt curves that there are."""
        return *self.curves, *(curve for curve in self.watt_curves if curve is not None)

    @property
    def curtailing(self) -> Flags:
        """[D] whether each DER has a Volt/Watt curve."""
        pairs = zip_longest(self.ders, self.watt_curves)
        return np.array([curve is not None for _, curve in pairs])

    def curve_kw(self, v_pu: Array, p_kw: Array | None = None) -> Array:
        """ψ for the same inputs as `curve_kvar`; infinite for a DER with no Volt/Watt curve."""
        caps_kw = np.full(np.shape(v_pu), np.inf)
        for n, (_, v, p) in enumerate(self._inputs(v_pu, p_kw)):
            if self.watt_curves and (curve := self.watt_curves[n]) is not None:
                caps_kw[..., n] = curve(v, p)
        return caps_kw

    def curve_kvar(self, v_pu: Array, p_kw: Array | None = None) -> Array:
        """φ for the DERs' voltages and available powers [..., D].

        Raises `InputError` if the fleet `reads_power` and is given none.
        """
        return np.stack([curve(v, p) for curve, v, p in self._inputs(v_pu, p_kw)], axis=-1)

    def steepness(self, v_pu: Array, p_kw: Array | None = None) -> Array:
        """−∂φ/∂v in kvar per p.u., for the same inputs as `curve_kvar`."""
        return np.stack([c.steepness(v, p) for c, v, p in self._inputs(v_pu, p_kw)], axis=-1)

    def max_slopes(self) -> Vector:
        """[D] the largest slope of each Volt/Var curve, in kvar per p.u."""
        return np.array([curve.max_slope() for curve in self.curves])

    def all_slopes(self) -> Vector:
        """The largest slope of each of `all_curves`."""
        return np.array([curve.max_slope() for curve in self.all_curves])

    def _check_watt_curves(self) -> None:
        given = tuple(self.watt_curves)
        if given and len(given) != len(self.ders):
            raise InputError(
                f"watt_curves needs a curve or None for each DER, and has {len(given)} for "
                f"{len(self.ders)}."
            )
        for der, curve in zip(self.ders, given, strict=False):
            if curve is not None and not isinstance(curve, Curve):
                raise InputError(f"the Volt/Watt curve of {der.id} is not a curve.")
            if curve is not None and not (der.curtail and der.p_peak_kw):
                raise InputError(
                    f"DER {der.id} has a Volt/Watt curve, so it needs curtail = true and p_peak_kw."
                )
        if self.watt_epsilon is not None:
            check_epsilon(self.watt_epsilon)
        has_any = any(curve is not None for curve in given)
        object.__setattr__(self, "watt_curves", given if has_any else ())

    def _inputs(
        self, v_pu: Array, p_kw: Array | None
    ) -> Iterator[tuple[Curve, Array, Array | None]]:
        if np.shape(v_pu)[-1:] != (len(self.curves),):
            raise InputError(f"v_pu has the shape {np.shape(v_pu)}, for {len(self.curves)} DERs.")
        for n, curve in enumerate(self.curves):
            yield curve, v_pu[..., n], None if p_kw is None else p_kw[..., n]


def droop_curves(
    ders: Sequence[Der], band: Band | Sequence[Band]
) -> tuple[tuple[PiecewiseCurve, ...], tuple[PiecewiseCurve | None, ...]]:
    """q falls straight across the band. With `curtail`, p falls to 0 just below the band's top.

    Args:
        ders: Such as `study.ders`.
        band: Such as `study.band`, or one for each DER, such as `study.der_bands`.

    Returns:
        Each DER's Volt/Var curve, and each DER's Volt/Watt curve or None, as a `Fleet` takes them.

    Examples:
        >>> from equivar import droop_curves, load_study
        >>> study = load_study()
        >>> curves, watt_curves = droop_curves(study.ders, study.band)
        >>> curves[0]
        PiecewiseCurve(v_pu=[0.97, 1.03], q_kvar=[450, -450])
    """
    curves, watt_curves = [], []
    for der, own in zip(ders, [band] * len(ders) if isinstance(band, Band) else band, strict=True):
        edges_pu = np.array([own.v_min_pu, own.v_max_pu])
        curves.append(PiecewiseCurve(edges_pu, np.array([der.q_max_kvar, der.q_min_kvar])))
        # The shortest ramp that IEEE 1547 allows, so that the droop curtails late.
        top_pu = np.array([own.v_max_pu - CAP_RAMP.shortest_pu, own.v_max_pu])
        cap = PiecewiseCurve(top_pu, np.array([der.p_peak_kw, 0.0])) if der.curtail else None
        watt_curves.append(cap)
    return tuple(curves), tuple(watt_curves)
