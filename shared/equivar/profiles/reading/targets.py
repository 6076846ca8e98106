"""From a file's own column and meter names to the loads and DERs that they feed."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from equivar.control.der import Der
from equivar.errors import InputError, suggestion
from equivar.feeder.base import Feeder
from equivar.profiles.model import Column
from equivar.profiles.ratings import known_peaks_kw
from equivar.profiles.spec import SourceSpec

UNIT = re.compile(r"([km]?)(w|var)(h?)|p\.?u\.?")
_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3}
_STANDARD = re.compile(r"(load|pv) ?:.+|[^\W\d]+:.+: ?[km]?(w|var)h?")


def fold(name: str) -> str:
    """A name without its letter case, spacing or the way its accents are stored."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().strip("\ufeff\"' ").split())


def is_standard(name: str) -> bool:
    """Whether `name` is meant as `load:<bus>:<unit>` or `pv:<id>:<unit>`, even if misspelt."""
    return bool(_STANDARD.fullmatch(fold(name)))


class Feed(NamedTuple):
    """A series times `factor` adds to `column`. Energy is also divided by the step, in hours."""

    column: Column
    unit: str
    factor: float
    is_energy: bool


class _Known:
    """Names with their nominal kW, found in any letter case."""

    def __init__(self, nominal_kw: dict[str, float | None], owner: str) -> None:
        self.nominal_kw, self._owner, self._misses = nominal_kw, owner, 0
        self._folded: dict[str, list[str]] = {}
        for name in nominal_kw:
            self._folded.setdefault(fold(name), []).append(name)

    def find(self, name: str) -> str:
        found = [name] if name in self.nominal_kw else self._folded.get(fold(name), [])
        if len(found) != 1:
            self._misses += 1
            hint = suggestion(name, self.nominal_kw) if self._misses <= 50 else ""
            raise InputError(f'the {self._owner} "{name}".{hint}')
        return found[0]


class Targets:
    """What profiles can feed. Without a feeder, because it is unreadable, any name passes."""

    def __init__(self, feeder: Feeder | None, ders: Sequence[Der]) -> None:
        self._known = {}
        if feeder is not None:
            loads = dict(zip(feeder.buses, feeder.load_kva.real.tolist(), strict=True))
            self._known["load"] = _Known(loads, "feeder has no bus")
            self._known["pv"] = _Known(known_peaks_kw(feeder, ders), "study has no DER")

    def feed(self, target: str, default_unit: str | None) -> Feed:
        """Read `kind:name:unit`, or raise an `InputError` giving the cause alone."""
        kind, _, rest = (part.strip() for part in target.partition(":"))
        kind = fold(kind)
        if kind not in ("load", "pv") or not rest:
            raise InputError(
                f'"{target}" is neither load:<bus>:<unit> nor pv:<der id>:<unit>.'
                + suggestion(kind, ("load", "pv"))
            )
        name, _, unit = (part.strip() for part in rest.rpartition(":"))
        if not name or (default_unit and not UNIT.fullmatch(fold(unit))):
            name, unit = rest, default_unit or ""
        if not unit:
            raise InputError(f'"{target}" has no unit. Write "{target}:kw", or set "unit".')
        if not (parts := UNIT.fullmatch(fold(unit))):
            raise InputError(
                f'"{unit}" is not a unit. Use W, kW, MW, Wh, kWh, MWh, the same with var, or pu.'
            )
        if kind == "pv" and parts[2] == "var":
            raise InputError("a profile gives a DER's active power only; its curve sets the rest.")
        known = self._known.get(kind)
        name = known.find(name) if known else name
        column = Column._make((kind, name, "kvar" if parts[2] == "var" else "kw"))
        if parts[2] is None:
            if (full_kw := known.nominal_kw[name] if known else 1.0) is None:
                raise InputError(f'a share of peak power needs "p_peak_kw" on DER "{name}".')
            return Feed(column, "pu", full_kw, False)
        return Feed(column, parts[0], _PREFIXES[parts[1]], bool(parts[3]))


class Mapping:
    """The `columns` of one file. It remembers which keys were used."""

    def __init__(self, spec: SourceSpec, targets: Targets) -> None:
        self._spec, self._targets = spec, targets
        self._exact = {fold(key): key for key in spec.columns}
        self._patterns = [(*fold(key).split("*", 1), key) for key in spec.columns if "*" in key]
        self._used: set[str] = set()

    def maps(self, name: str) -> bool:
        return self._key(name) is not None

    def names_exactly(self, name: str) -> bool:
        return fold(name) in self._exact or is_standard(name)

    def feeds(self, name: str) -> list[Feed]:
        """What the series `name` feeds, if anything. An `InputError` gives the cause alone."""
        if found := self._key(name):
            key, wild = found
            self._used.add(key)
            written = [target.replace("*", wild) for target in self._spec.columns[key]]
        else:
            written = [name.strip("\ufeff\"' ")] if is_standard(name) else []
        return [self._targets.feed(target, self._spec.unit) for target in written]

    def unused(self, names: Iterable[str], what: str) -> list[str]:
        """A cause for each key that matched none of the file's `names`."""
        names, keys = list(names), [key for key in self._spec.columns if key not in self._used]
        return [
            f'there is no {what} "{key}".{suggestion(key, names) if n < 20 else ""}'
            for n, key in enumerate(keys)
        ]

    def _key(self, name: str) -> tuple[str, str] | None:
        """The key that matches `name`, and the text that its `*` stands for."""
        folded = fold(name)
        if folded in self._exact:
            return self._exact[folded], "*"
        if is_standard(name):
            return None
        for before, after, key in self._patterns:
            rest = folded.removeprefix(before)
            if folded.startswith(before) and rest.endswith(after) and len(rest) > len(after):
                return key, rest.removesuffix(after).strip()
        return None
