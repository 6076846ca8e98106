"""OpenDSS's script language: lines, parameters, and which property of which element each sets."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, lru_cache

from equivar.errors import InputError, suggestion
from equivar.plant.opendss.engine import Engine
from equivar.plant.opendss.library import DSSException

_QUOTED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_PARAMETER = re.compile(
    rf"(?P<comment>!|//)|(?:(?P<key>(?>{_QUOTED})|[^\s,=!\"'(\[{{]++)\s*=\s*)?"
    rf"(?P<value>{_QUOTED}|(?:[^\s,=!/]++|/(?!/))+)"
)

Parameter = re.Match[str]
"""Its groups are `key`, which is None for a value given by position, and `value`."""

_LIBRARIES = frozenset({"usermodel", "shaftmodel", "dynadll"})
_RENAMED = {
    "pctpmpp": "%Pmpp",
    "kvarlimit": "kvarMax",
    "kvarlimitneg": "kvarMaxAbs",
    "pctpminnovars": "%PMinNoVars",
    "pctpminkvarlimit": "%PMinkvarMax",
}
"""Properties of PVSystem and Storage in scripts for older versions, and their names today."""
_NAMING_AN_ELEMENT = ("new", "edit", "batchedit")
_CONTINUING = ("more", "m", "~")


def lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines outside /* block comments */, which take whole lines."""
    in_comment = False
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.replace("\xa0", " ").strip(" \t\f\x1a\ufeff")
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        else:
            yield number, f"~ {line[1:]}" if line.startswith("~") else line


def parameters(line: str) -> list[Parameter]:
    """Those before any comment."""
    found = []
    for parameter in _PARAMETER.finditer(line):
        if parameter["comment"]:
            break
        found.append(parameter)
    return found


def bare(value: str) -> str:
    """Without the quotes or brackets around it."""
    return value[1:].rstrip("\"')]}") if value[0] in "\"'([{" else value


def spelled_out(word: str, known: Sequence[str]) -> str | None:
    """The one of `known` that `word` is, or else the first that it begins."""
    short = word.lower()
    if short in known:
        return short
    return next((name for name in known if name.startswith(short)), None)


@cache
def class_properties() -> Mapping[str, tuple[str, ...]]:
    """The properties of each class, as the engine spells and orders them."""
    engine, found = Engine({}), {}
    engine.do("new circuit.blank")
    for kind in map(str.lower, engine.dss.Basic.Classes()):
        with suppress(DSSException):  # a control with nothing to control complains, but exists
            engine.do(f"new {kind}.blank")
        if engine.dss.Element.Name().lower() == f"{kind}.blank":
            found[kind] = tuple(engine.dss.Element.AllPropertyNames())
    return {**found, "circuit": found["vsource"]}


class Editor:
    """Follows a script's lines, to know the element that each one edits."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        self.element = ""
        """As in `load.shop`, or empty where the script leaves the class to the engine."""
        self._variables = variables
        self._last_kind = ""

    def forget(self) -> None:
        """After any other command, the engine may have another element active."""
        self.element = ""

    def assignments(self, verb: str, found: Sequence[Parameter], origin: str) -> dict[int, str]:
        """The property that each of a line's parameters sets, by its place in `found`.

        Refuses a property that does not exist, and one that would load a library.
        """
        keys = [parameter["key"] for parameter in found]
        if keys[0] is not None:  # as in `load.shop.kw=5`
            start, (element, _, keys[0]) = 0, self._word(keys[0]).rpartition(".")
            self._select(element or self.element)
        elif verb in _NAMING_AN_ELEMENT and len(found) > 1:
            start = 2
            self._select(self._word(found[1]["value"]))
        elif verb in _CONTINUING:
            start = 1
        else:
            self.forget()
            return {}
        if "@" in found[0].string:
            keys = [key and self._word(key) for key in keys]
        kind, written = self.element.partition(".")[0], tuple(keys[start:])
        for possible in [kind] if kind else class_properties():
            _refuse_libraries(_resolved(possible, written), found[start:], origin)
        if not self._last_kind:
            return {}
        names = _resolved(self._last_kind, written)
        if kind and "" in names:
            unknown = [key for key, name in zip(written, names, strict=True) if key and not name]
            if unknown:
                raise InputError(*(f"{origin}: {self._no_such(key)}" for key in unknown))
        return dict(enumerate(names, start))

    def _select(self, element: str) -> None:
        kind, dot, _ = element.lower().partition(".")
        known = bool(dot) and kind in class_properties()
        self.element = element.lower() if known else ""
        if known:
            self._last_kind = kind

    def _word(self, written: str) -> str:
        word = bare(written)
        if word.startswith("@"):
            variable, dot, rest = word.partition(".")
            return self._variables.get(variable.lower(), variable) + dot + rest
        return word

    def _no_such(self, key: str) -> str:
        known = class_properties()[self._last_kind]
        hint = suggestion(key, known)
        if (renamed := _RENAMED.get(key.lower())) in known:
            hint = f' That is its name in older versions of OpenDSS: write "{renamed}".'
        return f'{self.element} has no property "{key[:40]}".{hint}'


def _refuse_libraries(names: Sequence[str], found: Sequence[Parameter], origin: str) -> None:
    if _LIBRARIES.isdisjoint(names):
        return
    for name, parameter in zip(names, found, strict=True):
        if name in _LIBRARIES and bare(parameter["value"]).lower() not in ("", "none"):
            raise InputError(
                f"{origin}: `{parameter[0][:80]}` would load a program library ({name}), which "
                "Equivar never does. Remove it, and use a built-in model."
            )


@lru_cache(maxsize=4096)  # the lines of a large model repeat a few lists of keys
def _resolved(kind: str, keys: tuple[str | None, ...]) -> tuple[str, ...]:
    """A value without a key sets the property after the last one set. Empty if there is none."""
    known, names, place = [name.lower() for name in class_properties()[kind]], [], -1
    for key in keys:
        if key and bare(key):
            name = spelled_out(bare(key), known)
            place = known.index(name) if name else -1
        else:
            place += 1
        names.append(known[place] if 0 <= place < len(known) else "")
    return tuple(names)
