"""The small part of MATLAB that case files use: its tokens, and arithmetic on matrices."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from equivar.arrays import Indices, Matrix

_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]+|\.\.\..*\n?|[%\#].*)
      |(?P<number>(?:[0-9]+(?:\.(?![*/^]|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)
      |(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)
      |(?P<text>(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*")
      |(?P<sign>\.[*/^']|[=~<>!]=|.|\n)""",
    re.VERBOSE,
)
_MOST_VALUES = 20_000_000
"""160 MB of floats. A few lines such as `zeros(1e9)` must not exhaust the memory."""
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")
}
_OPERATORS: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    spaced: bool
    """Whether space comes before it, which inside brackets can start a new cell."""


class ScriptError(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def statements(text: str) -> Iterator[list[Token]]:
    statement: list[Token] = []
    opened: list[Token] = []
    line, spaced = 1, False
    for match in _TOKEN.finditer(_without_block_comments(text) + "\n"):
        token = Token(match.lastgroup or "", match[0], line, spaced)
        line += token.text.endswith("\n")
        if spaced := token.kind == "space":
            continue
        if token.text in ("(", "[", "{"):
            opened.append(token)
        elif token.text in (")", "]", "}") and opened:
            opened.pop()
        if opened or token.text not in (";", ",", "\n"):
            statement.append(token)
        elif statement:
            yield statement
            statement = []
    if opened:
        raise ScriptError(opened[0].line, f'this "{opened[0].text}" is never closed.')
    if statement:
        yield statement


def _without_block_comments(text: str) -> str:
    lines, depth = [], 0
    for line in re.split(r"\r\n?|\n", text):
        depth += line.strip() == "%{"
        lines.append("" if depth else line)
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(lines)


@dataclass
class Workspace:
    values: dict[str, Matrix | ScriptError] = field(default_factory=dict)
    """A variable that could not be evaluated holds the error, to raise if it is ever used."""
    computed: float = 0


class Parser:
    """Evaluates while it parses. Every value is a matrix, and a number is 1×1."""

    def __init__(self, tokens: list[Token], workspace: Workspace) -> None:
        self.tokens = [*tokens, *[Token("end", "", tokens[-1].line, False)] * 2]
        self.at = 0
        self.workspace = workspace
        self._in_cell = False
        self._end: int | None = None

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def error(self, cause: str) -> ScriptError:
        return ScriptError(self.next.line, cause)

    def take(self, *texts: str) -> str | None:
        if (text := self.next.text) not in texts:
            return None
        self.at += 1
        return text

    def expect(self, text: str) -> None:
        if self.take(text) is None:
            raise self._unexpected()

    def variable(self, name: str) -> Matrix:
        value = self.workspace.values.get(name, _CONSTANTS.get(name))
        if value is None:
            raise self.error(f'"{name}" is not defined above, and is not a supported function.')
        if isinstance(value, ScriptError):
            raise value
        return np.atleast_2d(value)

    def expression(self) -> Matrix:
        value = self._product()
        while not self._starts_cell() and (sign := self.take("+", "-")):
            value = self._apply(sign, value, self._product())
        return value

    def subscripts(self, of: Matrix) -> tuple[Indices, Indices]:
        """`rows, columns)` as an index into `of`."""
        outer, self._in_cell = (self._in_cell, self._end), False
        rows = self._subscript(of.shape[0])
        self.expect(",")
        columns = self._subscript(of.shape[1])
        self.expect(")")
        self._in_cell, self._end = outer
        self.spend(len(rows) * len(columns))
        return rows[:, None], columns[None, :]

    def spend(self, values: float) -> None:
        self.workspace.computed += values
        if not self.workspace.computed <= _MOST_VALUES:
            raise self.error(f"the file computes more than {_MOST_VALUES:,} values.")

    def _unexpected(self) -> ScriptError:
        found = f'"{self.next.text}"' if self.next.text.strip() else "the end of the line"
        return self.error(f"{found} is not supported here.")

    def _starts_cell(self) -> bool:
        """In brackets, `1 -2` is two cells and `1 - 2` is one."""
        return self._in_cell and self.next.spaced and not self.tokens[self.at + 1].spaced

    def _product(self) -> Matrix:
        value = self._signed()
        while sign := self.take("*", "/", ".*", "./"):
            value = self._apply(sign, value, self._signed())
        return value

    def _signed(self) -> Matrix:
        if sign := self.take("+", "-"):
            return self._apply(sign, np.zeros((1, 1)), self._signed())
        value = self._operand()
        while sign := self.take("^", ".^", "'", ".'"):
            if sign.endswith("'"):
                value = value.T
            else:
                direction = -1 if self.take("+", "-") == "-" else 1
                value = self._apply(sign, value, direction * self._operand())
        return value

    def _apply(self, sign: str, left: Matrix, right: Matrix) -> Matrix:
        scalars = left.size == 1, right.size == 1
        if not {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(sign, True):
            raise self.error(f'"{sign}" between matrices is not supported. Did you mean ".{sign}"?')
        try:
            self.spend(np.broadcast(left, right).size)
        except ValueError:
            raise self.error(f'the two sides of "{sign}" differ in size.') from None
        if sign[-1] == "/" and not right.all():
            raise self.error("division by zero. Is a base voltage or power missing?")
        return np.asarray(_OPERATORS[sign[-1]](left, right))

    def _operand(self) -> Matrix:
        token = self.next
        if self.take("("):
            return self._parenthesised()
        if self.take("["):
            return self._matrix()
        if token.kind not in ("number", "name"):
            raise self._unexpected()
        self.at += 1
        if token.kind == "number":
            return np.array([[_number(token)]])
        if token.text == "end" and self._end is not None:
            return np.array([[float(self._end)]])
        if (self._in_cell and self.next.spaced) or not self.take("("):
            return self.variable(token.text)
        if token.text in _FUNCTIONS and token.text not in self.workspace.values:
            argument = self._parenthesised()
            self.spend(argument.size)
            return np.asarray(_FUNCTIONS[token.text](argument))
        value = self.variable(token.text)
        return value[self.subscripts(value)]

    def _parenthesised(self) -> Matrix:
        outer, self._in_cell = self._in_cell, False
        value = self.expression()
        self.expect(")")
        self._in_cell = outer
        return value

    def _subscript(self, size: int) -> Indices:
        if self.take(":"):
            return np.arange(size)
        self._end = size
        chosen = self.expression().ravel(order="F")
        if len(chosen) == 1 and self.take(":"):
            last = self.expression()
            if last.size != 1 or not 0 <= chosen[0] <= last.item() + 1 <= size + 1:
                raise self.error(f"the range must lie within 1 to {size}.")
            chosen = np.arange(chosen[0], last.item() + 1e-9)
        if not ((chosen >= 1) & (chosen <= size) & (chosen % 1 == 0)).all():
            raise self.error(f"an index must be a whole number from 1 to {size}.")
        return chosen.astype(np.int64) - 1

    def _matrix(self) -> Matrix:
        outer, self._in_cell = self._in_cell, True
        rows: list[list[float]] = []
        while not self.take("]"):
            line = self.next.line
            if not self.take(";", "\n") and (row := self._row()):
                if rows and len(row) != len(rows[0]):
                    raise ScriptError(line, f"{len(row)} cells, after rows of {len(rows[0])}.")
                rows.append(row)
        self._in_cell = outer
        return np.array(rows, dtype=float, ndmin=2) if rows else np.empty((0, 0))

    def _row(self) -> list[float]:
        row: list[float] = []
        while self.next.text not in (";", "\n", "]"):
            token, after = self.next, self.tokens[self.at + 1]
            if token.kind == "number" and after.kind == "number" and after.spaced:
                row.append(_number(token))
                self.at += 1
                continue
            if len(cell := self.expression()) > 1:
                raise self.error("a matrix inside a matrix is not supported.")
            self.spend(cell.size)
            row += cell.ravel().tolist()
            if not (self.take(",") or self.next.spaced or self.next.text in (";", "\n", "]")):
                raise self._unexpected()
        return row


def _number(token: Token) -> float:
    return float(token.text.lower().replace("d", "e"))
