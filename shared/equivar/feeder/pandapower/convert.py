"""From pandapower's tables to a feeder that solves as `pandapower.runpp` does by default.

Names are often absent or doubled in these networks, so elements go by their index: bus `12`,
link `line7`, generator `sgen3`.
"""

import cmath
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple, replace
from math import acos, radians, sqrt, tan

import numpy as np

from equivar.errors import InputError, listing
from equivar.feeder.balanced import BalancedFeeder, sum_by_bus
from equivar.feeder.base import Generator
from equivar.feeder.pandapower.tables import Net, Row
from equivar.feeder.pandapower.transformers import has_idle_tap, three_winding, two_winding
from equivar.plant.branch import Branch, current_pu, first_in_group, line, rated
from equivar.plant.network import Zip

_NOT_MODELLED = {
    "xward": "an extended ward",
    "dcline": "a DC line",
    "svc": "a static var compensator",
    "ssc": "a static synchronous compensator",
    "tcsc": "a controlled series capacitor",
    "vsc": "a converter to a DC grid",
    "vsc_stacked": "a converter to a DC grid",
    "vsc_bipolar": "a converter to a DC grid",
    "b2b_vsc": "a converter to a DC grid",
}
_TABLE_FLAGS = ("tap_dependency_table", "tap_dependent_impedance", "step_dependency_table")
_SOLAR = re.compile(r"\b(pv|solar|photovolt)")
_NOT_SOLAR = re.compile(
    r"\b(wind|hydro|bio|diesel|fuel|batter|storage|geotherm|run of river"
    r"|(wp|wt|wea|wka|chp|bhkw|kwk|gas|coal|lignite|oil|nuclear|waste)\b)"
)
_POWERS = ("load", "storage", "ward", "motor", "asymmetric_load", "sgen", "asymmetric_sgen")
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_SWITCH_ANGLE = (2 + 1j) / sqrt(5)
"""pandapower gives a switch's `z_ohm` an R/X of 2."""
_NO_LIMIT_KA = 99999
"""What pandapower's converters write for a line without a rating."""
_MODEL_OPTIONS = {
    "trafo_loading": "current",
    "trafo_model": "t",
    "trafo3w_losses": "hv",
    "switch_rx_ratio": 2,
    "consider_line_temperature": False,
    "distributed_slack": False,
    "neglect_open_switch_branches": False,
    "tdpf": False,
    "calculate_voltage_angles": True,
    "voltage_depend_loads": True,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
}


def to_feeder(net: Net) -> BalancedFeeder:
    grid = _Grid(net)
    if problems := [str(row.error(cause)) for row, cause in grid.refusals()]:
        rest = [f"{net.name}: and {len(problems) - 10} more elements."] * (len(problems) > 10)
        raise InputError(*problems[:10], *rest)
    branches = tuple(grid.branches())
    zips, zip_notes = bus_zips([each for table in _POWERS for each in grid.active(table)], branches)
    return BalancedFeeder(
        name=net.name,
        buses=tuple(grid.live),
        branches=branches,
        sources_pu=grid.sources(),
        loads_kva=sum_by_bus(grid.loads()),
        shunts_pu=sum_by_bus(grid.shunts()),
        generators=tuple(grid.generators()),
        coordinates=grid.coordinates(),
        notes=tuple(f"{net.name}: {note}" for note in (*grid.notes(), *zip_notes)),
        zips=zips,
        bus_kv=grid.kv,
        line_km={row.id: row.number("length_km") for row in net.rows("line")},
    ).energised()


def power_kva(row: Row) -> complex:
    """The power of a load, storage unit or static generator, with its `scaling`."""
    return 1000 * row.number("scaling", 1) * complex(row.number("p_mw"), row.number("q_mvar", 0))


class _Grid:
    def __init__(self, net: Net) -> None:
        self.net = net
        self.buses = {row.index: row for row in net.rows("bus")}
        self.live = {index: row for index, row in self.buses.items() if row.in_service}
        self.kv = {index: row.positive("vn_kv") for index, row in self.buses.items()}
        self.opened: defaultdict[tuple[str, str], set[str]] = defaultdict(set)
        for row in net.rows("switch"):
            if (table := _SWITCHED.get(str(row.cells.get("et")))) and not row.flag("closed", True):
                self.opened[table, row.reference("element")].add(self.bus(row))

    def bus(self, row: Row, column: str = "bus") -> str:
        if (bus := row.reference(column)) not in self.buses:
            raise row.error(f"{column} is {bus}, and there is no such bus.")
        return bus

    def active(self, table: str) -> Iterator[tuple[str, Row]]:
        """The elements in service at a bus in service, each with that bus."""
        rows = ((self.bus(row), row) for row in self.net.rows(table) if row.in_service)
        return ((bus, row) for bus, row in rows if bus in self.live)

    def in_service(self, *tables: str) -> list[Row]:
        return [row for table in tables for row in self.net.rows(table) if row.in_service]

    def refusals(self) -> Iterator[tuple[Row, str]]:
        for table, what in _NOT_MODELLED.items():
            for row in self.in_service(table):
                yield row, f"{what} is not modelled. Take it out of service."
        for _, row in self.active("gen"):
            if not row.flag("slack"):
                yield row, "a voltage-controlled generator is not modelled. Make it an sgen."
        for row in self.in_service("trafo", "trafo3w", "shunt"):
            for flag in filter(row.flag, _TABLE_FLAGS):
                yield row, f"{flag} is not modelled. Enter the values of its present position."
            if row.cells.get("loss_side") == "star":
                yield row, 'loss_side "star" is not modelled. Choose a winding.'
        for row in self.in_service("impedance"):
            if any(row.number(f"{z}ft_pu") != row.number(f"{z}tf_pu") for z in "rx"):
                yield row, "an impedance that differs by direction is not modelled."

    def sources(self) -> dict[str, complex]:
        held: dict[str, complex] = {}
        for bus, row in (*self.active("ext_grid"), *self.active("gen")):
            voltage = cmath.rect(row.positive("vm_pu"), radians(row.number("va_degree", 0)))
            if held.setdefault(bus, voltage) != voltage:
                raise row.error(f"another source holds bus {bus} at a different voltage.")
        return held

    def loads(self) -> Iterator[tuple[str, complex]]:
        for bus, row in (*self.active("load"), *self.active("storage")):
            yield bus, power_kva(row)
        for bus, row in self.active("ward"):
            yield bus, 1000 * complex(row.number("ps_mw"), row.number("qs_mvar"))
        for bus, row in self.active("motor"):
            shaft_kw = 1000 * row.number("pn_mech_mw") * row.number("loading_percent", 100)
            kw = shaft_kw / row.positive("efficiency_percent", 100) * row.number("scaling", 1)
            yield bus, kw * complex(1, tan(acos(min(row.positive("cos_phi"), 1))))
        for bus, row in self.active("asymmetric_load"):
            yield bus, _phase_sum_kva(row)

    def shunts(self) -> Iterator[tuple[str, complex]]:
        for bus, row in self.active("shunt"):
            size = row.number("step", 1) * (self.kv[bus] / row.positive("vn_kv", self.kv[bus])) ** 2
            yield bus, size * complex(row.number("p_mw", 0), -row.number("q_mvar"))
        for bus, row in self.active("ward"):
            yield bus, complex(row.number("pz_mw"), -row.number("qz_mvar"))

    def generators(self) -> Iterator[Generator]:
        for table, power in (("sgen", power_kva), ("asymmetric_sgen", _phase_sum_kva)):
            for bus, row in self.active(table):
                if not row.index.isascii() or not row.index.isdigit():
                    raise row.error("the index must be a whole number.")
                kva, rating_kva = power(row), 1000 * row.number("sn_mva", 0)
                s_kva = max(rating_kva, 0) or None
                yield Generator(row.id, bus, kva.real, kva.imag, s_kva, solar=_is_solar(row))

    def branches(self) -> Iterator[Branch]:
        """Those between buses in service, open ones too, and stubs towards the other buses."""
        for row, branch in self._two_ports():
            ends = {branch.from_bus, branch.to_bus}
            held = ends.intersection(self.live) - self.opened[row.table, row.index]
            whole = all(end in self.live for end in ends)
            if not row.flag("closed" if row.table == "switch" else "in_service", True):
                held = set()
            if whole and held != ends:
                yield replace(branch, closed=False, hangs_from=min(held, default=None))
            elif whole:
                yield branch
            elif held and row.table == "line":
                yield branch.stub(held.pop())
        for row in self.in_service("trafo3w"):
            ends = {self.bus(row, f"{side}_bus") for side in ("hv", "mv", "lv")}
            cut_off = ends.difference(self.live) | self.opened[row.table, row.index]
            yield from three_winding(row, self.kv, cut_off)

    def _two_ports(self) -> Iterator[tuple[Row, Branch]]:
        for row in self.net.rows("line"):
            yield row, self._line(row)
        for row in self.net.rows("trafo"):
            self.bus(row, "hv_bus"), self.bus(row, "lv_bus")
            yield row, two_winding(row, self.kv)
        for row in self.net.rows("impedance"):
            mva, ends = row.positive("sn_mva"), (self.bus(row, "from_bus"), self.bus(row, "to_bus"))
            z_pu = complex(row.number("rft_pu"), row.number("xft_pu")) / mva
            legs = [complex(row.number(f"g{e}_pu", 0), row.number(f"b{e}_pu", 0)) for e in "ft"]
            yield row, Branch(row.id, *ends, z_pu, legs[0] * mva, legs[1] * mva)
        for row in self.net.rows("switch"):
            if row.cells.get("et") == "b":
                start, end = self.bus(row), self.bus(row, "element")
                z_pu = _SWITCH_ANGLE * max(row.number("z_ohm", 0), 0) / self.kv[start] ** 2
                yield row, Branch(row.id, start, end, z_pu, is_switch=True)

    def _line(self, row: Row) -> Branch:
        start, end = self.bus(row, "from_bus"), self.bus(row, "to_bus")
        km, parallel, kv = row.number("length_km"), row.positive("parallel", 1), self.kv[start]
        z_ohm = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km")) * km / parallel
        c_nf = row.number("c_nf_per_km", 0) * km * parallel
        branch = line(row.id, start, end, z_ohm, c_nf, kv, self.net.settings.positive("f_hz"))
        leg = branch.y_from_pu + 0.5e-6 * row.number("g_us_per_km", 0) * km * parallel * kv**2
        branch = replace(branch, y_from_pu=leg, y_to_pu=leg)
        amps = 1000 * row.limit("max_i_ka") * row.limit("df", 1) * parallel
        if not amps or row.limit("max_i_ka") >= _NO_LIMIT_KA:
            return branch
        return rated(branch, current_pu(amps, kv), current_pu(amps, self.kv[end]))

    def coordinates(self) -> dict[str, tuple[float, float]]:
        """From `geo`, or pandapower 2's `bus_geodata`. A bus without usable ones is left out."""
        points = {}
        for row in (*self.net.rows("bus_geodata"), *self.live.values()):
            with suppress(KeyError, TypeError, ValueError, OverflowError, RecursionError):
                geo = row.cells.get("geo") or {"coordinates": (row.cells["x"], row.cells["y"])}
                x, y, *_ = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
                if row.index in self.live and cmath.isfinite(complex(float(x), float(y))):
                    points[row.index] = float(x), float(y)
        return points

    def notes(self) -> Iterator[str]:
        options = self.net.settings.cells.get("user_pf_options")
        options = options if isinstance(options, dict) else {}
        transformers = self.in_service("trafo", "trafo3w")
        found = {
            "storage counts as load at its bus ({}).": [
                row.id for _, row in self.active("storage")
            ],
            "unbalanced power is spread evenly over the phases ({}).": [
                row.id for row in self.in_service("asymmetric_load", "asymmetric_sgen")
            ],
            "controllers do not run, so taps and setpoints stay as saved ({}).": [
                row.id for row in self.in_service("controller")
            ],
            "a tap with no tap_changer_type counts as neutral, as in pandapower ({}).": [
                row.id for row in transformers if has_idle_tap(row)
            ],
            "saved power flow options are not applied ({}).": [
                name for name, usual in _MODEL_OPTIONS.items() if options.get(name, usual) != usual
            ],
        }
        return (note.format(listing(names)) for note, names in found.items() if names)


def _is_solar(row: Row) -> bool | None:
    """By the words of its `type`, which is free text and often only says "wye"."""
    words = re.sub("[^a-z]+", " ", str(row.cells.get("type", "")).lower())
    if _SOLAR.search(words):
        return True
    return False if _NOT_SOLAR.search(words) else None


def _phase_sum_kva(row: Row) -> complex:
    phases = (complex(row.number(f"p_{x}_mw", 0), row.number(f"q_{x}_mvar", 0)) for x in "abc")
    return 1000 * row.number("scaling", 1) * sum(phases)


def bus_zips(
    powers: Sequence[tuple[str, Row]], branches: Sequence[Branch]
) -> tuple[dict[str, Zip], list[str]]:
    """The shares at each bus that has any, and notes. `powers` are loads and generators, by bus."""
    at: dict[str, list[tuple[Row, Zip]]] = defaultdict(list)
    for bus, row in powers:
        at[bus].append((row, _load_zip(row) if row.table == "load" else Zip()))
    zips, mixed = {}, []
    for bus, elements in at.items():
        if any(own != Zip() for _, own in elements):
            loads = [astuple(own) for row, own in elements if row.table == "load"]
            zips[bus] = Zip(*np.mean(loads, axis=0).tolist())
            if len({own for _, own in elements}) > 1:
                mixed.append(bus)
    found = {
        "as in pandapower, the plain mean of the loads' const_z and const_i shares applies to all "
        "the power at bus {}, generators included. A DER keeps constant power.": mixed,
        "the voltage dependence at bus {} stays with that bus. pandapower applies one bus's to all "
        "that closed switches join, so its results differ.": _joined_unlike(zips, at, branches),
    }
    return zips, [note.format(listing(buses)) for note, buses in found.items() if buses]


def _load_zip(row: Row) -> Zip:
    """In older files, one pair of columns stands for both p and q."""
    percent = {
        kind + power: row.number(
            f"const_{kind}_{power}_percent", row.number(f"const_{kind}_percent", 0)
        )
        for kind in "iz"
        for power in "pq"
    }
    for power in "pq":
        if (total := percent[f"i{power}"] + percent[f"z{power}"]) > 100:
            raise row.error(f"the const_z and const_i shares of {power} add up to {total:g} %.")
    return Zip(*(percent[key] / 100 for key in ("ip", "iq", "zp", "zq")))


def _joined_unlike(
    zips: dict[str, Zip], powered: dict[str, list[tuple[Row, Zip]]], branches: Sequence[Branch]
) -> list[str]:
    """The buses of `zips` that closed switches join to a bus whose power has other shares."""
    if not zips:
        return []
    switches = ((b.from_bus, b.to_bus) for b in branches if b.closed and not b.z_pu)
    group = first_in_group(switches, powered)
    kinds: dict[str, set[Zip | None]] = defaultdict(set)
    for bus in powered:
        kinds[group[bus]].add(zips.get(bus))
    return [bus for bus in zips if len(kinds[group[bus]]) > 1]
