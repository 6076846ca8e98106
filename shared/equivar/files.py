"""Where the paths in a study lead, and the one place that turns a user's bytes into text."""

import codecs
import re
import tomllib
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from equivar.errors import InputError, suggestion

MAX_TEXT_BYTES = 256 * 2**20
MAX_TOML_BYTES = 16 * 2**20

STRAY_BYTES = "equivar-stray-bytes"
"""A codec error handler that reads the bytes that do not fit as Windows-1252."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949", "cp950", "cp1253", "cp1254")


@dataclass(frozen=True)
class Folder:
    """The folder that a study's paths are relative to.

    A `confined` folder holds a study from the network. Its paths cannot leave the folder, and
    readers must refuse any format that can run code.
    """

    root: Path = Path()
    confined: bool = False
    used: list[Path] = field(default_factory=list)
    """Every file resolved so far, for tools that ship a study elsewhere."""

    def file(self, name: str, where: str) -> Path:
        """The existing file `name`. `where` is the place that named it, for errors."""
        hint = ""
        try:
            for spelling in (name, unicodedata.normalize("NFD", name)):
                written = Path(spelling.replace("\\", "/"))
                path = self.root / (written if self.confined else written.expanduser())
                if self.confined and not self._holds(written):
                    raise InputError(
                        f'{where}: "{name}" is not among the files sent with the study.'
                    )
                if path.is_file():
                    if path not in self.used:
                        self.used.append(path)
                    return path
            if not self.confined:
                others = (other.name for other in path.parent.iterdir() if other.is_file())
                hint = suggestion(path.name, others)
        except (OSError, ValueError, RuntimeError):
            pass
        raise InputError(f'{where}: there is no file "{name}".{hint}')

    def _holds(self, written: Path) -> bool:
        """Paths that leave and come back are refused too: they would test the folder's name."""
        steps = [Path(*written.parts[: n + 1]) for n in range(len(written.parts))]
        root = self.root.resolve()
        return all((root / step).resolve().is_relative_to(root) for step in steps)


def _read_stray_bytes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(STRAY_BYTES, _read_stray_bytes)


def detect_encoding(content: bytes, origin: str) -> str:
    """The encoding of a file that starts with `content`. One of `CODE_PAGES` is only a guess."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    if b"\0" in start:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) < len(start) / 4 or min(even, odd) > len(start) / 20:
            raise InputError(f"{origin}: this is not a text file.")
        return "utf-16-be" if even > odd else "utf-16-le"
    text, _ = codecs.utf_8_decode(content, "surrogateescape", False)
    if not re.search("[\udc80-\udcff]", text):
        return "utf-8"
    sample = b"\n".join([line for line in content.splitlines() if not line.isascii()][:200])
    text = sample.decode("utf-8", "surrogateescape")
    stray = len(re.findall("[\udc80-\udcff]", text))
    clustered = re.search("[^\0-\x7f][\udc80-\udcff]|[\udc80-\udcff][^\0-\x7f]", text)
    if not clustered and sum(not letter.isascii() for letter in text) >= 2 * stray:
        return "utf-8"
    return _code_page(sample[:65536])


def _code_page(sample: bytes) -> str:
    """Western text has few accents in a row; the statistics of short samples miss that."""
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    for match in from_bytes(sample, cp_isolation=list(CODE_PAGES)):
        # Chinese bytes are valid Korean too, but then give Chinese characters among the Hangul.
        is_misread = match.encoding == "cp949" and re.search("[\u4e00-\u9fff]", str(match))
        if match.encoding in CODE_PAGES and not is_misread:
            return match.encoding
    return "cp1252"


def decode(content: bytes, origin: str, notes: list[str] | None = None) -> str:
    """Text with composed accents and plain line ends. A guessed code page goes into `notes`."""
    encoding = detect_encoding(content, origin)
    if notes is not None and encoding in CODE_PAGES:
        notes.append(
            f"{origin} is not UTF-8 and was read as code page {encoding}. If names look wrong, "
            "save it as UTF-8."
        )
    text = content.decode(encoding, STRAY_BYTES).lstrip("\ufeff").rstrip("\x1a")
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def read_text(path: Path, notes: list[str] | None = None, limit: int = MAX_TEXT_BYTES) -> str:
    """The text of a file of at most `limit` bytes."""
    try:
        with path.open("rb") as stream:
            content = stream.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path.name}: {error.strerror}.") from None
    if len(content) > limit:
        raise InputError(f"{path.name}: the file is over the limit of {limit // 2**20} MiB.")
    return decode(content, path.name, notes)


_TOML_PIECE = re.compile(
    r"""(?P<kept>\#.*|"{3}[\s\S]*?(?:"{3}|\Z)|'{3}[\s\S]*?(?:'{3}|\Z)|'[^'\n]*')
    |(?P<string>"(?:[^"\\\n]|\\.)*+")
    |(?P<unclosed>".*)
    |[“”„](?P<curly>[^"“”„\n]*)["“”]
    |[‘’](?P<single>[^'‘’\n]*)['‘’]
    |(?P<space>[\u00a0\u2000-\u200b\u202f\u3000\ufeff]|^```.*)
    |(?P<minus>[−–])""",
    re.VERBOSE | re.MULTILINE,
)
_ESCAPE = re.compile(r'(\\[\\"]|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8})|\\')


def _mend_toml(piece: re.Match[str]) -> str:
    """Undo what word processors and web pages do to TOML, and keep a Windows path as typed."""
    kind = piece.lastgroup or "kept"
    text = piece[kind]
    if kind == "unclosed":
        text = re.sub("[“”]", '"', text)
    elif kind == "curly":
        text = f'"{text}"'
    elif kind != "string":
        return {"kept": text, "single": f"'{text}'", "space": " ", "minus": "-"}[kind]
    if re.search(r'\.[A-Za-z]\w{0,7}"$', text):
        return _ESCAPE.sub(lambda escape: escape[1] or "\\\\", text)
    return text


def read_toml(path: Path, notes: list[str] | None = None) -> dict[str, Any]:
    text = _TOML_PIECE.sub(_mend_toml, read_text(path, notes, MAX_TOML_BYTES))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_toml_problem(path.name, text, str(error))) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path.name}: a value is too long or nested too deeply.") from None


_TOML_HINTS = {
    r"^\{\\rtf": "This is rich text; save the file as plain text.",
    r"^\{": "This looks like JSON; the file must be TOML.",
    r"=\s*-?\d+,\d+\s*(#|$)": "Write numbers with a decimal point and no separators.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*(#|$)": "The value is missing.",
    r"=\s*(?!true|false)[^\W\d]": "Put text in double quotes.",
    r"\\": "Put text with a backslash in single quotes.",
    r"^\[\w+\]": "For several such tables, write each with double brackets, as in [[der]].",
    r"^\w+\s*:": "Write key = value.",
    r"^[^=]*\w[,;\t]\w": "This looks like a table of data, not like TOML.",
}


def _toml_problem(origin: str, text: str, message: str) -> str:
    cause, _, place = message.partition(" (at ")
    lines = text.rstrip().split("\n")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()[:80]
    if cause.startswith("Cannot overwrite"):
        cause = "this key is given twice"
    hint = next((f" {hint}" for sign, hint in _TOML_HINTS.items() if re.search(sign, line)), "")
    return f"{origin}, line {number}: {cause[0].lower()}{cause[1:]}, in `{line}`.{hint}"
