"""The study file, as written."""

from typing import Annotated, Final, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from equivar.control.der import DER_ID_PATTERN, Band, Curtail, Priority
from equivar.control.panel import TITLES, Device
from equivar.errors import suggestion
from equivar.feeder.base import FeederSpec
from equivar.profiles.spec import ProfilesSpec
from equivar.schema import Section
from equivar.study.events import EmulationSpec, Event

MAX_DERS = 5000

Method = Literal["paper", "closed-loop"]
CLOSED_LOOP: Final = "closed-loop"
"""The default method."""
Input = Literal["v", "p"]
Positive = Annotated[float, Field(gt=0, le=1e9)]


def _voltage_first(inputs: tuple[Input, ...]) -> tuple[Input, ...]:
    if "v" not in inputs:
        raise ValueError('every curve reads its voltage, so give "v", or "v" and "p"')
    return ("v", "p") if "p" in inputs else ("v",)


Inputs = Annotated[tuple[Input, ...], AfterValidator(_voltage_first)]
Devices = Annotated[tuple[Device, ...], AfterValidator(lambda d: tuple(sorted(set(d))[::-1]))]


class ZoneSpec(Section):
    """Some buses with a band of their own. A limit that is left out is the study's."""

    buses: tuple[str, ...] = ()
    above_kv: float | None = Field(default=None, ge=0, le=1200)
    """The buses whose nominal voltage between lines is higher."""
    v_min_pu: float | None = Field(default=None, ge=0.5, le=1.5)
    v_max_pu: float | None = Field(default=None, ge=0.5, le=1.5)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if bool(self.buses) == (self.above_kv is not None):
            raise ValueError('give either "buses", with at least one, or "above_kv"')
        if self.v_min_pu is None and self.v_max_pu is None:
            raise ValueError('give "v_min_pu", "v_max_pu" or both')
        return self


class LimitsSpec(Section):
    v_min_pu: float = Field(default=0.95, ge=0.5, le=1.5)
    v_max_pu: float = Field(default=1.05, ge=0.5, le=1.5)
    exempt: tuple[str, ...] = Field(default=(), exclude_if=lambda buses: not buses)
    """Buses that are not judged."""
    zone: tuple[ZoneSpec, ...] = Field(default=(), exclude_if=lambda zones: not zones)

    def band_of(self, zone: ZoneSpec) -> Band:
        return Band(zone.v_min_pu or self.v_min_pu, zone.v_max_pu or self.v_max_pu)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError("v_min_pu must be below v_max_pu")
        for number, band in enumerate(map(self.band_of, self.zone), 1):
            if band.v_min_pu >= band.v_max_pu:
                raise ValueError(
                    f"in zone #{number}, v_min_pu ({band.v_min_pu:g}) must be below v_max_pu "
                    f"({band.v_max_pu:g})"
                )
        return self


class DerSpec(Section):
    id: str = Field(pattern=DER_ID_PATTERN)
    bus: str
    q_max_kvar: float = Field(ge=0, le=1e9)
    q_min_kvar: float | None = Field(default=None, ge=-1e9, le=0)
    p_peak_kw: float | None = Field(default=None, ge=0, le=1e9)
    s_kva: Positive | None = None
    curtail: Curtail = False
    priority: Priority = "active"

    @model_validator(mode="after")
    def _has_range(self) -> Self:
        if not self.q_max_kvar and not self.q_min_kvar:
            raise ValueError("q_min_kvar and q_max_kvar are both 0, so there is nothing to control")
        if self.curtail and not self.p_peak_kw:
            raise ValueError("curtail needs a p_peak_kw above 0, where the curve of its cap starts")
        return self


class ControlSpec(Section):
    """What tuning may do to one regulator's or capacitor's control."""

    name: str
    locked: bool = False
    bounds: dict[str, tuple[float, float]] = Field(default_factory=dict)
    """The least and the most, by setting."""

    @model_validator(mode="after")
    def _says_one_thing(self) -> Self:
        if self.locked == bool(self.bounds):
            raise ValueError('give either "locked = true" or "bounds"')
        for key in self.bounds:
            if key not in TITLES:
                raise ValueError(f'there is no setting "{key}".{suggestion(key, TITLES)}')
        return self


class TrainingSpec(Section):
    method: Method = CLOSED_LOOP
    epsilon: float | None = Field(default=None, gt=0, le=1)
    """Train curves gentle enough for this ε; 1 is the non-incremental rule."""
    max_slope_kvar_per_pu: Positive | None = None
    delay_rounds: int = Field(default=0, ge=0, le=120)
    """The measurement delay that the certificate must cover."""
    max_scenarios: int = Field(default=3000, ge=20, le=1_000_000)
    inputs: Inputs = Field(default=("v",), exclude_if=lambda inputs: inputs == ("v",))
    """What a curve reads: its voltage, and perhaps its inverter's available power."""
    fairness: float = Field(default=0.0, ge=0, le=1, exclude_if=lambda share: not share)
    """From 0, the least curtailment in all, to 1, the least share of any one DER's energy."""
    tune: Devices = Field(default=(), exclude_if=lambda devices: not devices)
    """Whose settings are fitted with the curves."""
    operation_price_kwh: float | None = Field(
        default=None, ge=0, le=1e6, exclude_if=lambda price: price is None
    )
    """The loss that is worth as much as one operation of a tap or a capacitor."""
    control: tuple[ControlSpec, ...] = Field(default=(), exclude_if=lambda tables: not tables)


class UncertaintySpec(Section):
    """What is not known. Each error is constant in time, and uniform within ± its size."""

    meter_bias_pu: float = Field(default=0.0, ge=0, le=0.05)
    """Of each DER's voltage meter, apart from the others."""
    source_pu: float = Field(default=0.0, ge=0, le=0.1)
    """Of the source voltage, per unit of its own setting."""
    impedance_share: float = Field(default=0.0, ge=0, le=0.5)
    """Of the impedance of all lines together."""


class StudySpec(Section):
    format: Literal[1] = 1
    name: str | None = None
    seed: int = Field(default=0, ge=0, lt=2**63)
    feeder: FeederSpec
    limits: LimitsSpec = LimitsSpec()
    profiles: ProfilesSpec | None = None
    training: TrainingSpec = TrainingSpec()
    # Keys that a study leaves out stay out of its dump, since digests of that are stored.
    uncertainty: UncertaintySpec | None = Field(default=None, exclude_if=lambda table: not table)
    emulation: EmulationSpec = EmulationSpec()
    der: list[DerSpec] = Field(min_length=1, max_length=MAX_DERS)
    event: tuple[Event, ...] = ()
