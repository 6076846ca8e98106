"""The `[profiles]` table of a study."""

import io
import re
from collections.abc import Callable
from datetime import date, datetime
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    WrapValidator,
    field_validator,
    model_serializer,
    model_validator,
)

from equivar.errors import suggestion
from equivar.schema import Section

MAX_STEPS = 5_300_000
"""Ten years of minutes."""

DateOrder = Literal["dmy", "mdy", "ymd"]
StampKind = Literal["start", "middle", "end"]
LongGaps = Literal["drop", "zero", "similar day"]

_UTC_OFFSET = re.compile(r"(?:UTC|GMT) ?([+-])(0?\d|1[0-4])(?::?(00|30|45))?", re.IGNORECASE)
_DUMPED_IF_SET = {
    *("header", "day_rows", "missing", "running_total", "intervals", "long_gaps"),
    *("typical_year", "kv", "power_factor"),
}
"""A study's digest is a hash of its dump, and must not change with keys that it does not use."""
_FILE_KEYS = {
    *_DUMPED_IF_SET,
    *("file", "sheet", "encoding", "decimal", "columns", "unit", "scale", "meter", "value"),
    *("time", "date_order", "time_zone", "stamps", "start", "row_minutes", "max_gap_minutes"),
}
_GENERATED_KEYS = {
    "synthetic": {"source", "days", "start", "seed", "household_kw"},
    "sampled": {"source", "count", "distribution", "load", "solar", "correlation", "seed"},
    "simbench": {"source"},
    "model": {"source", "start", "days", "seed"},
}


def fixed_offset_s(zone: str) -> int | None:
    """The lead on UTC of a zone that is written as `UTC-07:00`."""
    parts = _UTC_OFFSET.fullmatch(zone)
    if parts is None:
        return None
    seconds = 3600 * int(parts[2]) + 60 * int(parts[3] or 0)
    return seconds if parts[1] == "+" else -seconds


def fixed_zone(offset_s: int) -> str:
    """The inverse of `fixed_offset_s`, to the minute."""
    hours, minutes = divmod(round(abs(offset_s) / 60), 60)
    return f"UTC{'-' if offset_s < 0 else '+'}{hours:02}:{minutes:02}"


def _several(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _moment(value: Any) -> date | datetime:
    """A date, or a date with a local clock time."""
    if isinstance(value, str):
        try:
            value = (date if len(value) <= 10 else datetime).fromisoformat(value)
        except ValueError:
            value = None
    if not isinstance(value, date) or getattr(value, "tzinfo", None):
        raise ValueError("write a local date or time, such as 2024-06-01 or 2024-06-01T12:00:00")
    if not 1900 <= value.year < 2200:
        raise ValueError("the year must be from 1900 to 2199")
    return value


def _whole_seconds(minutes: float) -> float:
    if abs(minutes * 60 - round(minutes * 60)) > 0.05:
        raise ValueError("a step must be a whole number of seconds")
    return round(minutes * 60) / 60


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("give the lowest share first")
    return pair


def _pairs(value: Any) -> Any:
    periods = _several(value)
    if periods and not any(isinstance(period, list | tuple) for period in periods):
        periods = [periods]
    if any(not isinstance(period, list | tuple) or len(period) != 2 for period in periods):
        raise ValueError("write each period as [first, last], as in [[2024-06-01, 2024-06-07]]")
    return periods


Names = Annotated[tuple[str, ...], BeforeValidator(_several)]
Moment = Annotated[date | datetime, BeforeValidator(_moment)]
Minutes = Annotated[float, Field(ge=0.016, le=527_040), AfterValidator(_whole_seconds)]
Factor = Annotated[float, Field(ge=0, le=1000)]
Shares = Annotated[tuple[Factor, Factor], AfterValidator(_ordered)]
Periods = Annotated[tuple[tuple[Moment, Moment], ...], BeforeValidator(_pairs)]
Scale = Annotated[float, Field(ge=-1e9, le=1e9)]


class ColumnSpec(Section):
    """What a column feeds, with options of its own. Its `scale` acts on top of the file's."""

    to: Names = Field(min_length=1)
    scale: Scale = 1.0
    running_total: bool | None = None
    long_gaps: LongGaps | None = None


def _column(value: Any, _: Callable[[Any], Any]) -> tuple[str, ...] | ColumnSpec:
    """Validated by hand, since a union would report a fault once for each of its members."""
    if isinstance(value, dict | ColumnSpec):
        return ColumnSpec.model_validate(value)
    if not all(isinstance(target, str) for target in _several(value)):
        raise ValueError('give a target, a list of them, or { to = "load:701", scale = -1 }')
    return tuple(_several(value))


def _meter(value: Any, _: Callable[[Any], Any]) -> str | tuple[str, ...] | None:
    if value is None:
        return None
    if not 1 <= len(names := _several(value)) <= 6 or any(type(n) not in (str, int) for n in names):
        raise ValueError("give the name of a column, or a list of up to 6")
    return tuple(map(str, names)) if len(names) > 1 else str(names[0])


class SourceSpec(Section):
    """A file and how to read it, or generated values. A bare name stands for either."""

    file: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    day_rows: bool | None = None
    columns: dict[str, Annotated[Names | ColumnSpec, WrapValidator(_column)]] = Field(
        default={}, max_length=100_000
    )
    """From the file's own names to what they feed. One `*` stands for any text, on both sides."""
    unit: str | None = None
    scale: Scale = 1.0
    kv: float | None = Field(default=None, gt=0, le=1200)
    """Between lines, for a current."""
    power_factor: float | None = Field(default=None, gt=0, le=1)
    missing: Names = Field(default=(), max_length=100)
    running_total: bool = False
    intervals: Literal["even", "uneven"] | None = None
    meter: Annotated[str | tuple[str, ...] | None, WrapValidator(_meter)] = None
    value: str | None = None
    time: Names = Field(default=(), max_length=6)
    date_order: DateOrder | None = None
    time_zone: str | None = None
    stamps: StampKind = "start"
    """If it is left out, the name of the time column may say otherwise."""
    row_minutes: Minutes | None = None
    """The step of a file without times."""
    max_gap_minutes: float = Field(default=120.0, ge=0, le=1e9)
    long_gaps: LongGaps | None = None
    typical_year: bool = False

    source: Literal["synthetic", "sampled", "simbench", "model"] | None = None
    start: Annotated[date, BeforeValidator(_moment)] | None = None
    seed: int | None = Field(default=None, ge=0, lt=2**63)
    days: int = Field(default=1, ge=1, le=3660)
    household_kw: float | None = Field(default=None, gt=0, le=1e9, exclude_if=lambda kw: not kw)
    """A synthetic load is as many households as this goes into it, and smoother the more it is."""
    count: int = Field(default=1440, ge=1, le=MAX_STEPS)
    distribution: Literal["uniform", "normal"] = "uniform"
    load: Shares = (0.2, 1.2)
    solar: Shares = (0.0, 1.0)
    correlation: float = Field(default=0.8, ge=0, le=1)

    @property
    def meter_columns(self) -> tuple[str, ...]:
        return tuple(_several(self.meter)) if self.meter else ()

    def column(self, key: str) -> ColumnSpec:
        """The entry of `columns`, in its full form."""
        entry = self.columns[key]
        return entry if isinstance(entry, ColumnSpec) else ColumnSpec.model_construct(to=entry)

    @model_serializer(mode="wrap")
    def _dump(self, dump: Callable[[Self], dict[str, Any]]):  # type: ignore[no-untyped-def]
        """A return type would replace the table's keys in the JSON schema."""
        fields = type(self).model_fields
        unused = {key for key in _DUMPED_IF_SET if getattr(self, key) == fields[key].default}
        if self.file is not None and "stamps" not in self.model_fields_set:
            unused.add("stamps")  # the header decides, which it does not under "start"
        return {key: value for key, value in dump(self).items() if key not in unused}

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, data: Any) -> Any:
        if isinstance(data, str):
            return {"source" if data in _GENERATED_KEYS else "file": data}
        if not isinstance(data, dict | Section):
            raise ValueError("give a file name, a table of options, or a list of them")
        return data

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        if (self.file is None) == (self.source is None):
            raise ValueError('give either "file" or "source"')
        allowed = _GENERATED_KEYS[self.source] if self.source else _FILE_KEYS
        if unfit := sorted(set(self.model_dump(exclude_defaults=True)) - allowed):
            what = f'source = "{self.source}"' if self.source else "a file"
            raise ValueError(f'the key "{unfit[0]}" does not apply to {what}')
        if self.row_minutes and (self.time or self.meter or self.day_rows):
            raise ValueError('"row_minutes" is for a wide file without times')
        return self

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is None or fixed_offset_s(name) is not None:
            return name
        try:
            return ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            hint = suggestion(str(name), available_timezones()) or ' Write one as "Europe/Berlin"'
            raise ValueError(f"there is no such time zone.{hint}") from None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            io.TextIOWrapper(io.BytesIO(), name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError('there is no such encoding. Write one as "cp1251"') from None
        return name


Sources = Annotated[tuple[SourceSpec, ...], BeforeValidator(_several), Field(max_length=2000)]


class ProfilesSpec(Section):
    train: Sources = ()
    run: Sources = ()
    train_periods: Periods = Field(default=(), max_length=1000)
    run_periods: Periods = Field(default=(), max_length=1000)
    step_minutes: Minutes | None = None
    scale_to_nominal: Literal["total", "bus"] | None = None
    load_scale: Factor = 1.0
    solar_scale: Factor = 1.0

    @field_validator("train", "run")
    @classmethod
    def _generated_stands_alone(cls, sources: tuple[SourceSpec, ...]) -> tuple[SourceSpec, ...]:
        if len(sources) > 1 and any(source.source for source in sources):
            raise ValueError("a list may hold only files; generated values stand alone")
        return sources
