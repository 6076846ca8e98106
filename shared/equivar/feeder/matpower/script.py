"""Runs the statements of a MATPOWER `.m` file, or refuses them. Nothing reaches an interpreter."""

import numpy as np

from equivar.arrays import Matrix
from equivar.feeder.matpower.expression import Parser, ScriptError, Token, Workspace, statements

FIELDS = ("baseMVA", "bus", "gen", "branch", "dcline")


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# Each in the order in which MATPOWER's function returns them, which is not the order of columns.
_INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
}
COLUMNS = {name: n for names in _INDEX_FUNCTIONS.values() for name, n in names.items()}
"""What `define_constants` defines; columns count from 1."""

_HARMLESS = ("clc", "disp", "fprintf", "format", "end", "endfunction")
_RUNS_TEXT = ("eval", "evalc", "evalin", "assignin", "feval", "run")


def evaluate(text: str) -> dict[str, Matrix]:
    """Those of `FIELDS` that the file sets. Raises `ScriptError`."""
    workspace, prefix = Workspace(), "mpc."
    for count, tokens in enumerate(statements(text)):
        first = tokens[0].text
        if first == "function" and not count:
            returns_struct = len(tokens) > 2 and tokens[1].text != "["
            returns_struct |= [token.text for token in tokens[3:4]] == ["]"]
            outputs = (token.text for token in tokens[1:] if token.kind == "name")
            prefix = f"{next(outputs, 'mpc')}." if returns_struct else ""
        elif any(token.text in _RUNS_TEXT for token in tokens):
            raise _refusal(tokens)
        elif first == "return":
            break
        elif _starts_afresh(tokens, prefix) and not workspace.values:
            continue
        elif first == "define_constants":
            workspace.values |= {name: np.array([[float(n)]]) for name, n in COLUMNS.items()}
        elif first == "[" and tokens[-1].text in _INDEX_FUNCTIONS:
            _name_columns(tokens, workspace)
        elif first not in _HARMLESS or any(token.text == "=" for token in tokens):
            _assign(tokens, workspace, prefix)
    values = {name: workspace.values.get(prefix + name) for name in FIELDS}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def _starts_afresh(tokens: list[Token], prefix: str) -> bool:
    text, case = "".join(token.text for token in tokens), prefix.rstrip(".")
    return text in ("clear", "clearall", "closeall", f"{case}=struct()", f"{case}=struct")


def _name_columns(tokens: list[Token], workspace: Workspace) -> None:
    names = [token.text for token in tokens[:-1] if token.kind == "name" or token.text == "~"]
    numbers = _INDEX_FUNCTIONS[tokens[-1].text].values()
    for name, number in zip(names, numbers, strict=False):
        workspace.values[name] = np.array([[float(number)]])


def _refusal(tokens: list[Token]) -> ScriptError:
    shown = "".join(" " * token.spaced + token.text for token in tokens[:20]).strip()
    return ScriptError(
        tokens[0].line,
        f'"{shown.splitlines()[0][:80]}" is not supported, and may change the case. '
        "Run the file in MATLAB or Octave and write the result with savecase.",
    )


def _assign(tokens: list[Token], workspace: Workspace, prefix: str) -> None:
    """`name = value` or `name(rows, columns) = value`."""
    name, line = tokens[0].text, tokens[0].line
    texts = [token.text for token in tokens]
    is_assignment = tokens[0].kind == "name" and "=" in texts and texts[1] in ("=", "(", "{")
    if not is_assignment or name in ("if", "for", "while", "switch") or f"{name}." == prefix:
        raise _refusal(tokens)
    try:
        with np.errstate(all="ignore"):
            workspace.values[name] = _value(Parser(tokens[1:], workspace), name)
    except RecursionError:
        raise ScriptError(line, "the expression is nested too deeply.") from None
    except ScriptError as error:
        if name in (prefix + field for field in FIELDS):
            raise
        workspace.values[name] = error


def _value(parser: Parser, name: str) -> Matrix:
    if parser.take("("):
        value = parser.variable(name).copy()
        parser.spend(value.size)
        rows, columns = parser.subscripts(value)
        parser.expect("=")
        part, shape = parser.expression(), (rows.size, columns.size)
        if (
            part.size != 1
            and part.shape != shape
            and not (1 in shape and part.shape[::-1] == shape)
        ):
            raise parser.error('the two sides of "=" differ in size.')
        value[rows, columns] = part if part.size == 1 else part.reshape(shape)
    else:
        parser.expect("=")
        value = parser.expression()
    parser.expect("")
    return value
