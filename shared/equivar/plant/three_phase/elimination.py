"""Y = L·D·Lᵀ of a symmetric admittance matrix, in an order made for repeated solves.

Buses that draw nothing and merely pass current on are eliminated first. The rest are the core. An
iteration sweeps only the core, and the other voltages follow from it in one sweep at the end.

Voltages are kept as [node, real or imaginary, lane], so that one instruction works on several
scenarios. Kernels take `lanes=None` for a single one, which compiles to scalar code, and
otherwise a multiple of `VECTOR_LANES`.
"""

import heapq
from collections.abc import Iterable
from math import prod
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from equivar.arrays import Array, ComplexArray, Indices, Vector
from equivar.compiled import subroutine
from equivar.plant.three_phase.network import Entries

VECTOR_LANES = 4
"""Doubles in a 256-bit register. On a narrower machine the compiler splits each instruction."""

_VECTOR = ir.VectorType(ir.DoubleType(), VECTOR_LANES)
_CACHE_LINE_BYTES = 64
_FUSED = ("contract",)

Unsigned = NDArray[np.uint32]
"""Compiled code need not check these indices for being negative."""


class Pattern(NamedTuple):
    """Column j of L has the rows `row[start[j]:start[j + 1]]`. The factors are L and then D⁻¹."""

    start: Unsigned
    row: Unsigned
    col: Unsigned
    first_core: int
    slot: Indices
    """Where in the factors each entry of Y is added, with its `value` and `term`."""
    value: ComplexArray
    term: Indices


def aligned_zeros(shape: tuple[int, ...]) -> Array:
    """Starts on a cache line, so that no vector straddles two."""
    size = prod(shape)
    padded = np.zeros(size + _CACHE_LINE_BYTES // 8)
    first = -padded.ctypes.data % _CACHE_LINE_BYTES // 8
    return padded[first : first + size].reshape(shape)


def elimination_order(
    node_buses: Indices, admittance: Entries, active_nodes: Iterable[int]
) -> tuple[Indices, int]:
    """The nodes in order, and the position of the first in the core. Least degree goes first."""
    mates: dict[int, set[int]] = {bus: set() for bus in node_buses.tolist()}
    ends = node_buses[admittance.row].tolist(), node_buses[admittance.col].tolist()
    for a, b in set(zip(*ends, strict=True)):
        if a != b:
            mates[a].add(b)
    active = {int(node_buses[node]) for node in active_nodes}

    def rank(bus: int) -> tuple[bool, int, int]:
        in_core = bus in active or len(mates[bus]) > 2  # beyond two, eliminating it adds entries
        return in_core, len(mates[bus]), bus

    queue, turn, first_core = sorted(map(rank, mates)), dict[int, int](), None
    while queue:
        in_core, _, bus = item = heapq.heappop(queue)
        if bus in turn or item != rank(bus):
            continue
        if in_core and first_core is None:
            first_core = len(turn)
        turn[bus] = len(turn)
        for mate in mates[bus]:
            mates[mate] |= mates[bus]
            mates[mate] -= {bus, mate}
            heapq.heappush(queue, rank(mate))
    turns = np.array([turn[bus] for bus in node_buses.tolist()])
    return np.argsort(turns, kind="stable"), int((turns < (first_core or 0)).sum())


def analyse(size: int, admittance: Entries, first_core: int) -> Pattern:
    """The pattern of the factors of a matrix whose nodes are already in elimination order."""
    lower = admittance.pick(admittance.row >= admittance.col)
    columns: list[set[int]] = [set() for _ in range(size)]
    for row, col in zip(lower.row.tolist(), lower.col.tolist(), strict=True):
        columns[col].add(row)
    for col, rows in enumerate(columns):
        rows.discard(col)
        if rows:
            columns[min(rows)] |= rows
    counts = [len(rows) for rows in columns]
    rows_in_order = np.array([row for rows in columns for row in sorted(rows)], dtype=np.int64)
    cols = np.arange(size).repeat(counts)
    keys = cols * size + rows_in_order
    below = np.searchsorted(keys, lower.col * size + lower.row)
    slot = np.where(lower.row == lower.col, len(keys) + lower.row, below)
    start = np.cumsum([0, *counts]).astype(np.uint32)
    places = rows_in_order.astype(np.uint32), cols.astype(np.uint32)
    return Pattern(start, *places, first_core, slot, *lower[2:])


@subroutine
def factorise(pattern: Pattern, coefficients: Vector, factors: ComplexArray) -> None:
    """Fill `factors` for these values of the terms."""
    start, row = pattern.start, pattern.row
    diagonal = len(row)
    for slot in range(len(factors)):
        factors[slot] = 0.0
    for entry in range(len(pattern.slot)):
        factors[pattern.slot[entry]] += pattern.value[entry] * coefficients[pattern.term[entry]]
    for col in range(len(start) - 1):
        pivot = factors[diagonal + col]
        square = pivot.real**2 + pivot.imag**2
        inverse = pivot.conjugate() * (1.0 / square) if square > 0 else 0j  # 0: a dead conductor
        factors[diagonal + col] = inverse
        for entry in range(start[col], start[col + 1]):
            ratio, target = factors[entry] * inverse, np.int64(start[row[entry]])
            factors[diagonal + row[entry]] -= ratio * factors[entry]
            for later in range(entry + 1, start[col + 1]):
                while row[target] != row[later]:
                    target += 1
                factors[target] -= ratio * factors[later]
            factors[entry] = ratio


@subroutine
def solve_core(pattern: Pattern, factors: ComplexArray, u: Array, lanes: int | None) -> None:
    """Turn the currents injected at the core's nodes into its voltages, in place."""
    row, col = pattern.row, pattern.col
    first, end = pattern.start[pattern.first_core], pattern.start[-1]
    for entry in range(first, end):
        _subtract(u, row[entry], col[entry], factors[entry], lanes)
    for node in range(np.uint32(pattern.first_core), np.uint32(len(u) - 1)):
        a, b = factors[end + node].real, factors[end + node].imag
        for lane in range(1 if lanes is None else lanes):
            x, y = u[node, 0, lane], u[node, 1, lane]
            u[node, 0, lane], u[node, 1, lane] = a * x - b * y, a * y + b * x
    _substitute_back(pattern, factors, u, first, end, lanes)


@subroutine
def expand(pattern: Pattern, factors: ComplexArray, u: Array, lanes: int | None) -> None:
    """Find the voltages outside the core from those in it."""
    for node in range(pattern.first_core):
        for lane in range(1 if lanes is None else lanes):
            u[node, 0, lane], u[node, 1, lane] = 0.0, 0.0
    _substitute_back(
        pattern, factors, u, pattern.start[0], pattern.start[pattern.first_core], lanes
    )


@subroutine
def _substitute_back(
    pattern: Pattern, factors: ComplexArray, u: Array, first: int, end: int, lanes: int | None
) -> None:
    for signed in range(np.int64(end) - 1, np.int64(first) - 1, -1):
        entry = np.uint32(signed)
        _subtract(u, pattern.col[entry], pattern.row[entry], factors[entry], lanes)


@subroutine
def _subtract(u: Array, to: int, source: int, factor: complex, lanes: int | None) -> None:
    a, b = factor.real, factor.imag
    if lanes is None:
        x, y = u[source, 0, 0], u[source, 1, 0]
        u[to, 0, 0], u[to, 1, 0] = u[to, 0, 0] - a * x + b * y, u[to, 1, 0] - a * y - b * x
    else:
        for block in range(lanes // VECTOR_LANES):
            subtract_product(u, to, source, block * VECTOR_LANES, a, b)


def _subtract_product(typing: Any, u: Any, to: Any, source: Any, lane: Any, a: Any, b: Any) -> Any:
    """u[to] −= (a + jb)·u[source], in the `VECTOR_LANES` lanes from `lane` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array = context.make_array(u)(context, builder, arguments[0])
        to_row, source_row, first_lane = arguments[1:4]

        def address(row: Any, part: int) -> Any:
            place = [row, context.get_constant(types.intp, part), first_lane]
            pointer = cgutils.get_item_pointer(context, builder, u, array, place)
            return builder.bitcast(pointer, _VECTOR.as_pointer())

        def spread(value: Any) -> Any:
            vector = ir.Constant(_VECTOR, ir.Undefined)
            for n in range(VECTOR_LANES):
                vector = builder.insert_element(vector, value, ir.IntType(32)(n))
            return vector

        real, imag = map(spread, arguments[4:])
        x, y = (builder.load(address(source_row, part), align=8) for part in (0, 1))
        for part, same, crossed, combine in (0, x, y, builder.fadd), (1, y, x, builder.fsub):
            total = builder.load(address(to_row, part), align=8)
            total = builder.fsub(total, builder.fmul(real, same, flags=_FUSED), flags=_FUSED)
            total = combine(total, builder.fmul(imag, crossed, flags=_FUSED), flags=_FUSED)
            builder.store(total, address(to_row, part), align=8)

    index, number = types.intp, types.float64
    return types.void(u, index, index, index, number, number), emit


subtract_product = intrinsic(_subtract_product)
