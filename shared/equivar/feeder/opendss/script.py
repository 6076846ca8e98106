"""Flatten a script and the files it calls into the commands that build its circuit.

The engine never sees a user's path. That is what keeps it from writing reports or starting
programs, and what lets a model saved on Windows load anywhere.
"""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

from equivar.errors import InputError, listing, suggestion
from equivar.feeder.opendss.positive import MAKE_POSITIVE
from equivar.feeder.opendss.syntax import Editor, Parameter, bare, lines, parameters, spelled_out
from equivar.files import decode
from equivar.plant.opendss.engine import SOLVE, Command, vocabulary
from equivar.plant.opendss.ratings import StatedRatings

MOST_MEGABYTES = 200
_DEEPEST = 40
"""Of scripts that redirect to scripts. Real models nest a few deep."""

_BUILDING = re.compile(
    "new|edit|more|m|~|select|batchedit|enable|disable|open|close|remove|var|makebuslist"
    "|reprocessbuses|calcvoltagebases|setkvbase|setloadandgenkv|setbusxy|allocateloads|reconductor"
    "|reduce"
)
_REFUSED = re.compile("doscmd|distribute|rephase|estimate|obfuscate|newactor|clone")
_IDLE_OPTIONS = re.compile(
    "mode|number|hour|sec|time|stepsize|h|year|loadmodel|algorithm|editor|casename|log|querylog"
    "|recorder|tracecontrol|demandinterval|diverbose|overloadreport|voltexceptionreport|showexport"
    "|showreports|dssvisualizationtool|registryupdate|parallel|activeactor|cpu|loadshapeclass"
)
_FILE_PROPERTIES = ("csvfile", "pqcsvfile", "sngfile", "dblfile")
_OPENS_WITH_KEY = re.compile(r"""["'(\[{][\s,]*[A-Za-z]+\s*=""")
_BINARY = ("sngfile", "dblfile")
_KVAR_LIMITS = ("maxkvar", "minkvar")


@dataclass
class Script:
    commands: list[Command] = field(default_factory=list)
    data: dict[str, bytes] = field(default_factory=dict)
    """The shape and curve files, under the names that `commands` use."""
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    ratings: StatedRatings = field(default_factory=StatedRatings)


def read_script(path: Path) -> Script:
    reader = _Reader(path.parent)
    reader.follow(path, path.name)
    if reader.skipped:
        reader.script.notes.append(
            f"{path.name}: only the circuit is read, so these were not run: "
            f"{listing(reader.skipped)}."
        )
    return reader.script


class _Reader:
    def __init__(self, folder: Path) -> None:
        self.script, self.skipped = Script(), dict[str, None]()
        self._folder, self._size = folder, 0
        self._open: list[Path] = []
        self._variables: dict[str, str] = {}
        self._editor = Editor(self._variables)
        self._limits: dict[str, dict[str, str]] = defaultdict(dict)

    def follow(self, path: Path, origin: str) -> None:
        if path.resolve() in self._open or len(self._open) > _DEEPEST:
            raise InputError(f"{origin}: {path.name} ends up calling itself.")
        self._open.append(path.resolve())
        self._folder = path.parent
        for number, line in lines(decode(self._read(path, origin), path.name)):
            self._take(line, f"{path.name}, line {number}")
        self._open.pop()

    def _take(self, line: str, origin: str) -> None:
        found = parameters(line)
        if not found:
            return
        first, *rest = found
        verb = "edit" if first["key"] else _spelled_out(first["value"], 0, origin)
        if verb in ("redirect", "compile"):
            before = self._folder
            self.follow(self._find(self._argument(rest, origin), origin, ".dss"), origin)
            self._folder = before if verb == "redirect" else self._folder
        elif verb == "cd":
            self._move(self._argument(rest, origin))
        elif verb in ("buscoords", "latlongcoords"):
            self._place_buses(self._argument(rest, origin), origin, verb == "latlongcoords")
        elif verb in ("set", SOLVE):
            self._editor.forget()
            self._set(rest, origin)
            if verb == SOLVE:
                self.script.commands.append(Command(SOLVE, origin))
        elif verb in ("clear", "clearall", MAKE_POSITIVE):
            self._editor.forget()
            self._limits.clear()
            self.script.commands.append(Command(verb.removesuffix("all"), origin))
        elif _BUILDING.fullmatch(verb):
            if verb == "var":
                self._variables |= {p["key"].lower(): bare(p["value"]) for p in rest if p["key"]}
            names = self._editor.assignments(verb, found, origin)
            values = ((name, bare(found[place]["value"])) for place, name in names.items())
            self.script.ratings.follow(verb, self._editor.element, values)
            text = self._with_data(line, found, names, origin) + self._kept_limits(found, names)
            self.script.commands.append(Command(text, origin))
        elif _REFUSED.fullmatch(verb):
            raise InputError(
                f'{origin}: Equivar does not run "{first["value"]}". Remove the line, or run the '
                "script in OpenDSS and give Equivar what `Save Circuit` writes."
            )
        else:
            self.skipped[verb.capitalize()] = None

    def _set(self, options: list[Parameter], origin: str) -> None:
        kept, name = [], ""
        for option in options:
            name = _spelled_out(option["key"], 1, origin) if option["key"] else name
            if name == "datapath":
                self._move(bare(option["value"]))
            elif _IDLE_OPTIONS.fullmatch(name):
                if not option["value"].lower().startswith("snap"):
                    self.skipped[f"Set {name}"] = None
            else:
                kept.append(self._with_data(option[0], parameters(option[0]), {}, origin))
        if kept:
            self.script.commands.append(Command(f"set {' '.join(kept)}", origin))

    def _with_data(
        self, line: str, found: list[Parameter], names: Mapping[int, str], origin: str
    ) -> str:
        """`line` without its comment, and with each file it names replaced by a copy.

        `names` holds the property that each of its parameters sets.
        """
        line = line[: found[-1].end()] if found else line
        if set(names.values()).isdisjoint(_FILE_PROPERTIES) and not _OPENS_WITH_KEY.search(line):
            return line
        for place, parameter in reversed(list(enumerate(found))):
            value = parameter["value"]
            if names.get(place) in _FILE_PROPERTIES and bare(value):
                value = self._copy(bare(value), names[place] in _BINARY, origin)
            elif "=" in value and (inner := parameters(text := bare(value))):
                # An array can be a file, as in mult=(sng=day.bin) or keeplist=(file=buses.txt).
                key = (inner[0]["key"] or "").lower()
                named = "csvfile" if key == "file" else key and spelled_out(key, _BINARY)
                text = self._with_data(text, inner, {0: named or ""}, origin)
                value = value[0] + text + value[-1] if named else value
            else:
                continue
            line = line[: parameter.start("value")] + value + line[parameter.end("value") :]
        return line

    def _copy(self, name: str, binary: bool, origin: str) -> str:
        """Take a file into the script's data, and give the name that it has there."""
        content = self._read(path := self._find(name, origin), origin)
        copy = f"{len(self.script.data)}-{re.sub(r'[^A-Za-z0-9.]', '_', path.name)}"
        self.script.data[copy] = content if binary else decode(content, path.name).encode()
        return copy

    def _kept_limits(self, found: list[Parameter], names: Mapping[int, str]) -> str:
        """A generator's kvar limits, to be said again: a later kW or pf makes the engine forget."""
        if not self._editor.element.startswith("generator."):
            return ""
        limits = self._limits[self._editor.element]
        limits |= {name: found[n]["value"] for n, name in names.items() if name in _KVAR_LIMITS}
        return "".join(f" {name}={value}" for name, value in limits.items())

    def _place_buses(self, name: str, origin: str, latitude_first: bool) -> None:
        try:
            path = self._find(name, origin)
        except InputError as error:
            self.script.notes.append(f"{error} The map is drawn without it.")
            return
        for line in decode(self._read(path, origin), path.name).splitlines():
            with suppress(ValueError):  # a header, a comment or a blank line
                bus, first, second = re.split(r"[,;\s]+", line.replace('"', "").strip())[:3]
                x, y = map(float, (second, first) if latitude_first else (first, second))
                if math.isfinite(x + y):
                    self.script.coordinates[bus.lower()] = x, y

    def _argument(self, found: list[Parameter], origin: str) -> str:
        if not found:
            raise InputError(f"{origin}: the name of a file or folder is missing.")
        return bare(found[0]["value"])

    def _move(self, name: str) -> None:
        """A folder that is not here is one on the author's machine, and changes nothing."""
        folder = self._locate(name)
        self._folder = folder if folder and folder.is_dir() else self._folder

    def _find(self, name: str, origin: str, suffix: str = "") -> Path:
        for path in self._locate(name), self._locate(name + suffix):
            if path and path.is_file():
                return path
        hint = suggestion(name, (path.name for path in self._folder.glob("*")))
        if PureWindowsPath(name).drive:
            hint = " Write the path relative to the script."
        raise InputError(f'{origin}: there is no file "{name}".{hint}')

    def _locate(self, name: str) -> Path | None:
        """As Windows would: either slash, and any letter case unless that leaves a choice."""
        name = re.sub(r"^@\w+", lambda word: self._variables.get(word[0].lower(), word[0]), name)
        path = self._folder
        try:
            for part in Path(name.replace("\\", "/")).parts:
                if (path / part).exists():
                    path /= part
                else:
                    (path,) = (p for p in path.iterdir() if p.name.casefold() == part.casefold())
        except (OSError, ValueError):
            return None
        return path

    def _read(self, path: Path, origin: str) -> bytes:
        try:
            self._size += max(path.stat().st_size, 1000)
            if self._size > MOST_MEGABYTES * 1e6:
                raise InputError(f"{origin}: a model's files may hold {MOST_MEGABYTES} MB in all.")
            self.script.files.append(path)
            return path.read_bytes()
        except OSError as error:
            raise InputError(f"{origin}: {path.name} cannot be read: {error.strerror}.") from None


def _spelled_out(word: str, kind: int, origin: str) -> str:
    """The command (`kind` 0) or option (1) that `word` is, or is short for."""
    known = vocabulary()[kind]
    if name := spelled_out(word, known):
        return name
    what = ("command", "option")[kind]
    raise InputError(f'{origin}: OpenDSS has no {what} "{word[:40]}".{suggestion(word, known)}')
