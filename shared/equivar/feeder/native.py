"""Equivar's own feeder format: a TOML file in ohms, kV, kW and kvar, made to be written by hand."""

import cmath
from collections import Counter
from dataclasses import replace
from math import radians
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from equivar.control.der import DER_ID_PATTERN
from equivar.errors import InputError, suggestion
from equivar.feeder.balanced import BalancedFeeder, sum_by_bus
from equivar.feeder.base import Generator
from equivar.files import read_toml
from equivar.plant.branch import (
    BASE_KVA,
    Branch,
    current_pu,
    end_names,
    first_in_group,
    line,
    rated,
    t_section,
)
from equivar.schema import Section, validate

Name = Annotated[str, Field(min_length=1, max_length=200)]
Number = Annotated[float, Field(ge=-1e9, le=1e9)]
Size = Annotated[float, Field(ge=0, le=1e9)]
Positive = Annotated[float, Field(ge=1e-6, le=1e9)]


class _Source(Section):
    bus: Name
    kv: Positive
    v_pu: float = Field(default=1.0, ge=0.5, le=1.5)
    angle_deg: Number = 0


class _Bus(Section):
    name: Name
    kv: Positive | None = None
    xy: tuple[Number, Number] | None = None


class _Switch(Section):
    start: Name = Field(alias="from")
    end: Name = Field(alias="to")
    name: Name | None = None
    closed: bool = True

    @model_validator(mode="after")
    def _has_two_ends(self) -> Self:
        if self.start == self.end:
            raise ValueError(f'both ends are at bus "{self.start}"')
        return self


class _Line(_Switch):
    r_ohm: Size | None = None
    x_ohm: Number | None = None
    c_nf: Size = 0
    length_km: Size | None = None
    r_ohm_per_km: Size | None = None
    x_ohm_per_km: Number | None = None
    c_nf_per_km: Size = 0
    rating_a: Positive | None = None

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        given = self.model_fields_set - {*_Switch.model_fields, "rating_a"}
        total = given - {"c_nf"} == {"r_ohm", "x_ohm"}
        if not total and given - {"c_nf_per_km"} != {"length_km", "r_ohm_per_km", "x_ohm_per_km"}:
            raise ValueError(
                "give either r_ohm and x_ohm (and c_nf), or length_km with r_ohm_per_km and "
                "x_ohm_per_km (and c_nf_per_km)"
            )
        return self

    def total(self, key: str) -> float:
        per_km = getattr(self, f"{key}_per_km")
        return float(getattr(self, key) if self.length_km is None else per_km * self.length_km)


class _Transformer(_Switch):
    s_kva: Positive
    from_kv: Positive
    to_kv: Positive
    r_percent: Size
    x_percent: Size
    tap_percent: float = Field(default=0, ge=-50, le=50)
    shift_deg: Number = 0
    no_load_kw: Size = 0
    no_load_kvar: Size = 0
    rating_kva: Positive | None = None


class _Load(Section):
    bus: Name
    p_kw: Number
    q_kvar: Number = 0


class _Shunt(Section):
    bus: Name
    q_kvar: Number
    loss_kw: Size = 0


class _Generator(_Load):
    name: str = Field(pattern=DER_ID_PATTERN)
    s_kva: Positive | None = None


class _File(Section):
    format: Literal[1] = 1
    name: str | None = None
    frequency_hz: Positive | None = None
    source: list[_Source] = Field(min_length=1)
    bus: tuple[_Bus, ...] = ()
    line: tuple[_Line, ...] = ()
    transformer: tuple[_Transformer, ...] = ()
    switch: tuple[_Switch, ...] = ()
    load: tuple[_Load, ...] = ()
    shunt: tuple[_Shunt, ...] = ()
    generator: tuple[_Generator, ...] = ()


def read_native(path: Path) -> BalancedFeeder:
    document = read_toml(path)
    if "feeder" in document:
        raise InputError(f"{path.name}: this is a study, not a feeder. Name its feeder.source.")
    file = validate(_File, document, path.name)
    links = (*file.transformer, *file.line, *file.switch)
    ends = [(link.start, link.end) for link in links]
    names = [link.name or name for link, name in zip(links, end_names(ends), strict=True)]
    buses = tuple(dict.fromkeys(bus for pair in ends for bus in pair))
    if problems := _problems(file, buses, names):
        raise InputError(*(f"{path.name}, {problem}" for problem in problems))
    kv = _base_voltages(file, buses, path.name)
    return BalancedFeeder(
        name=file.name or path.name,
        buses=buses,
        branches=tuple(
            replace(_branch(name, link, kv, file.frequency_hz or 0), closed=link.closed)
            for name, link in zip(names, links, strict=True)
        ),
        sources_pu={s.bus: cmath.rect(s.v_pu, radians(s.angle_deg)) for s in file.source},
        loads_kva=sum_by_bus((load.bus, complex(load.p_kw, load.q_kvar)) for load in file.load),
        shunts_pu=sum_by_bus((s.bus, complex(s.loss_kw, s.q_kvar) / BASE_KVA) for s in file.shunt),
        generators=tuple(Generator(**unit.model_dump()) for unit in file.generator),
        coordinates={bus.name: bus.xy for bus in file.bus if bus.xy},
        bus_kv=kv,
        line_km={
            name: link.length_km
            for name, link in zip(names, links, strict=True)
            if isinstance(link, _Line)
        },
    ).energised()


def _problems(file: _File, buses: tuple[str, ...], link_names: list[str]) -> list[str]:
    problems, known = list[str](), set(buses)
    for table in ("source", "bus", "load", "shunt", "generator"):
        for number, item in enumerate(getattr(file, table), 1):
            if (bus := item.name if table == "bus" else item.bus) not in known:
                hint = suggestion(bus, buses) if len(problems) < 20 else ""
                cause = f'no line, transformer or switch ends at bus "{bus}".{hint}'
                problems.append(f"{table} #{number}: {cause}")
    unique = {
        "line, transformer or switch": link_names,
        "bus": [bus.name for bus in file.bus],
        "source at bus": [source.bus for source in file.source],
        "generator": [unit.name.casefold() for unit in file.generator],
    }
    for what, names in unique.items():
        doubled = (name for name, count in Counter(names).items() if count > 1)
        problems += [f'{what} "{name}": it is given more than once.' for name in doubled]
    charged = [number for number, item in enumerate(file.line, 1) if item.total("c_nf")]
    if charged and file.frequency_hz is None:
        problems.append(f"line #{charged[0]}: a capacitance needs frequency_hz, at the top.")
    return problems


def _base_voltages(file: _File, buses: tuple[str, ...], origin: str) -> dict[str, float]:
    """Buses joined by lines and switches share a base: the stated one, or their transformers'."""
    level = first_in_group(((link.start, link.end) for link in (*file.line, *file.switch)), buses)
    stated = [(s.bus, s.kv) for s in file.source] + [(b.name, b.kv) for b in file.bus if b.kv]
    settled = {level[bus] for bus, _ in stated}
    windings = [end for t in file.transformer for end in ((t.start, t.from_kv), (t.end, t.to_kv))]
    base: dict[str, tuple[str, float]] = {}
    for bus, kv in stated + [(bus, kv) for bus, kv in windings if level[bus] not in settled]:
        other, other_kv = base.setdefault(level[bus], (bus, kv))
        if kv != other_kv:
            raise InputError(
                f'{origin}: bus "{bus}" is at {kv:g} kV and bus "{other}" at {other_kv:g} kV, with '
                "no transformer between them. State one base voltage, as kv in a [[bus]] table."
            )
    # A level with no source and no transformer is an island, and is about to be left out.
    kv_of = {bus: base.get(level[bus], (bus, 1.0))[1] for bus in buses}
    for bus, kv in windings:
        if not 0.7 < kv / kv_of[bus] < 1.3:
            raise InputError(
                f'{origin}: a transformer winding of {kv:g} kV is at bus "{bus}", which is at '
                f"{kv_of[bus]:g} kV. Are its ends the wrong way round?"
            )
    return kv_of


def _branch(name: str, link: _Switch, kv: dict[str, float], hz: float) -> Branch:
    if isinstance(link, _Line):
        z_ohm = complex(link.total("r_ohm"), link.total("x_ohm"))
        branch = line(name, link.start, link.end, z_ohm, link.total("c_nf"), kv[link.start], hz)
        if link.rating_a is None:
            return branch
        limit_pu = current_pu(link.rating_a, kv[link.start])
        return rated(branch, limit_pu, limit_pu)
    if isinstance(link, _Transformer):
        from_turns = link.from_kv * (1 + link.tap_percent / 100) / kv[link.start]
        to_turns = link.to_kv / kv[link.end]
        z_pu = complex(link.r_percent, link.x_percent) / 100 * BASE_KVA / link.s_kva * to_turns**2
        y_pu = complex(link.no_load_kw, -link.no_load_kvar) / BASE_KVA / to_turns**2
        ratio = cmath.rect(from_turns / to_turns, radians(link.shift_deg))
        section = t_section(z_pu / 2, z_pu / 2, y_pu)
        branch = Branch(name, link.start, link.end, *section, ratio, is_transformer=True)
        size_pu = (link.rating_kva or link.s_kva) / BASE_KVA
        return rated(branch, size_pu * kv[link.start] / link.from_kv, size_pu / to_turns)
    return Branch(name, link.start, link.end, 0j)
