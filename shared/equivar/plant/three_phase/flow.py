"""The power flow with the controls held: OpenDSS's fixed point u ← Y⁻¹·(i_source + i_comp(u)).

Y holds each load's nominal admittance, and i_comp corrects that to the current that it really
draws. The state of the iteration is the voltage across each port.
"""

from typing import NamedTuple, cast

import numpy as np

from equivar.arrays import Array, ComplexArray, Flags, Indices, Matrix, Vector
from equivar.compiled import subroutine
from equivar.plant.three_phase.controls import tap_ratio
from equivar.plant.three_phase.elimination import aligned_zeros, expand, factorise, solve_core
from equivar.plant.three_phase.layout import Layout
from equivar.plant.three_phase.load_models import lane_factors

MAX_ITERATIONS = 500
"""The fixed point slows down near voltage collapse. One that needs more counts as diverged."""
MOST_MOVES = 100
"""Controls that are still moving after this many are hunting, as is any that goes in a circle."""
ZERO = cast(int, np.int64(0))
"""For an argument of a subroutine, which numba would compile once more for a literal 0."""
ROUNDING_PU = 1e-8
"""Near-zero impedances can keep an iteration from getting any closer than this."""
_COLLAPSED_PU = 0.1
"""A constant power that sees less than this is on no solution worth reporting."""


class ControlArrays(NamedTuple):
    """The arrays of `Switchgear`, and the factored Y that belongs to them."""

    positions: Vector
    is_reversed: Flags
    operations: Indices
    hunts: Indices
    timers_s: Matrix
    coefficients: Vector
    """The value of each term when `factors` were last made; NaN before that."""
    factors: ComplexArray


class Injections(NamedTuple):
    """Scenarios, by row."""

    kva: ComplexArray
    """What each owner of ports draws, apart from the DERs."""
    der_kw: Matrix
    source_scale: Vector
    clock_h: Vector
    """NaN where it is not known."""
    rounds: Vector
    """How long each lasts."""
    timed: bool
    """Whether live controls wait for their delays."""


class Lanes(NamedTuple):
    """Scenarios being solved, as [node or port, real or imaginary, lane] or by lane."""

    u: Array
    across_pu: Array
    kva: Array
    source_scale: Vector
    change: Vector
    converged: Flags
    tolerance_pu: float
    sums: Matrix
    """[3, lanes] scratch space, as are the next two."""
    sensed: ComplexArray
    control_work: Array
    """[2 + MOST_MOVES, 3, C] what the controls want, and their states so far."""

    @classmethod
    def empty(cls, layout: Layout, width: int, tolerance_pu: float) -> "Lanes":
        u = aligned_zeros((len(layout.source_amps), 2, width))
        across_pu, kva = np.zeros((2, len(layout.ports), 2, width))
        by_lane = np.ones(width), np.zeros(width), np.zeros(width, dtype=bool)
        sensed = np.empty(len(layout.sensors.start) - 1, dtype=complex)
        control_work = np.empty((MOST_MOVES + 2, 3, len(layout.controls)))
        sums = np.empty((3, width))
        return cls(u, across_pu, kva, *by_lane, tolerance_pu, sums, sensed, control_work)


@subroutine
def update_factors(layout: Layout, gear: ControlArrays) -> None:
    """Factor Y again if a control has moved."""
    stale = gear.coefficients[0] != 1.0
    gear.coefficients[0] = 1.0
    for term in range(1, len(layout.terms)):
        number, order = layout.terms[term]["control"], layout.terms[term]["order"]
        control, position = layout.controls[number], gear.positions[number]
        if control["is_regulator"]:
            value = 1.0 / tap_ratio(control, position) ** order
        else:
            value = 1.0 if position >= order else 0.0
        stale |= value != gear.coefficients[term]
        gear.coefficients[term] = value
    if stale:
        factorise(layout.pattern, gear.coefficients, gear.factors)


@subroutine
def set_ders(layout: Layout, der_kw: Vector, q_kvar: Vector, at: Lanes, lane: int) -> None:
    for n in range(layout.first_der_port, len(layout.ports)):
        der, share = layout.ports[n]["owner"], layout.ports[n]["share"]
        at.kva[n, 0, lane], at.kva[n, 1, lane] = -share * der_kw[der], -share * q_kvar[der]


@subroutine
def set_scenario(
    layout: Layout, injections: Injections, row: int, q_kvar: Vector, at: Lanes, lane: int
) -> None:
    """Put a scenario in a lane. Its iteration starts where the last ended, unless you `forget`."""
    for n in range(layout.first_der_port):
        kva, share = injections.kva[row, layout.ports[n]["owner"]], layout.ports[n]["share"]
        at.kva[n, 0, lane], at.kva[n, 1, lane] = share * kva.real, share * kva.imag
    set_ders(layout, injections.der_kw[row], q_kvar, at, lane)
    at.source_scale[lane] = injections.source_scale[row]


@subroutine
def forget(at: Lanes, lane: int) -> None:
    """Start from no voltage, so that the result depends on no earlier one."""
    for n in range(len(at.across_pu)):
        at.across_pu[n, 0, lane], at.across_pu[n, 1, lane] = 0.0, 0.0


@subroutine
def iterate(layout: Layout, factors: ComplexArray, at: Lanes, lanes: int | None) -> None:
    """Solve the core in each lane, and set `converged`."""
    width, ports, ground = 1 if lanes is None else lanes, layout.ports, len(at.u) - 1
    u, across, kva, change = at.u, at.across_pu, at.kva, at.change
    work, goal, before = at.sums, at.tolerance_pu**2, np.inf
    for _ in range(MAX_ITERATIONS):
        for node in range(np.uint32(layout.pattern.first_core), np.uint32(ground)):
            a, b = layout.source_amps[node].real, layout.source_amps[node].imag
            for lane in range(width):
                scale = at.source_scale[lane]
                u[node, 0, lane], u[node, 1, lane] = a * scale, b * scale
        for n in range(len(ports)):
            port = ports[n]
            into, out_of, nominal = port["into"], port["out_of"], port["nominal_kva"]
            amps_per_kva = 1000 * port["pu_per_volt"]
            lane_factors(port, across[n], lanes, work)
            for lane in range(width):
                x, y = across[n, 0, lane], across[n, 1, lane]
                a = amps_per_kva * (nominal.real - kva[n, 0, lane] * work[0, lane])
                b = amps_per_kva * (kva[n, 1, lane] * work[1, lane] - nominal.imag)
                work[0, lane], work[1, lane] = a * x - b * y, a * y + b * x
            for part in range(2):
                for lane in range(width):
                    u[into, part, lane] += work[part, lane]
                for lane in range(width if out_of != ground else 0):
                    u[out_of, part, lane] -= work[part, lane]
        for lane in range(width):
            u[ground, 0, lane], u[ground, 1, lane], change[lane] = 0.0, 0.0, 0.0
        solve_core(layout.pattern, factors, u, lanes)
        for n in range(len(ports)):
            into, out_of, scale = ports[n]["into"], ports[n]["out_of"], ports[n]["pu_per_volt"]
            for lane in range(width):
                x = (u[into, 0, lane] - u[out_of, 0, lane]) * scale
                y = (u[into, 1, lane] - u[out_of, 1, lane]) * scale
                moved = (x - across[n, 0, lane]) ** 2 + (y - across[n, 1, lane]) ** 2
                change[lane] = change[lane] if change[lane] > moved else moved
                across[n, 0, lane], across[n, 1, lane] = x, y
        worst = 0.0
        for lane in range(width):
            worst = change[lane] if change[lane] > worst else worst  # NaN is not waited for
        if worst <= goal or before <= worst <= ROUNDING_PU**2:
            break
        before = worst
    for lane in range(width):
        at.converged[lane] = change[lane] <= max(goal, ROUNDING_PU**2)
    for n in range(len(ports)):
        if ports[n]["nominal_kva"] == 0:
            for lane in range(width):
                drawing = kva[n, 0, lane] != 0 or kva[n, 1, lane] != 0
                if drawing and across[n, 0, lane] ** 2 + across[n, 1, lane] ** 2 < _COLLAPSED_PU**2:
                    at.converged[lane] = False


@subroutine
def der_voltages(layout: Layout, at: Lanes, lane: int, v_pu: Vector) -> None:
    """Fill `v_pu` [D]: the mean magnitude across each DER's ports."""
    for der in range(len(v_pu)):
        v_pu[der] = 0.0
    for n in range(layout.first_der_port, len(layout.ports)):
        size = np.sqrt(at.across_pu[n, 0, lane] ** 2 + at.across_pu[n, 1, lane] ** 2)
        v_pu[layout.ports[n]["owner"]] += size * layout.ports[n]["share"]


@subroutine
def feeder_voltages(
    layout: Layout, gear: ControlArrays, at: Lanes, lanes: int | None, v_pu: Matrix, loss_kw: Vector
) -> None:
    """Fill a row of `v_pu` and of `loss_kw` for each lane."""
    width, u, rows = 1 if lanes is None else lanes, at.u, layout.loss
    expand(layout.pattern, gear.factors, u, lanes)
    work = at.sums
    for lane in range(width):
        work[2, lane] = 0.0
    for n in range(len(layout.monitored)):
        port = layout.monitored[n]
        into, out_of, scale = port["into"], port["out_of"], port["pu_per_volt"]
        for lane in range(width):
            x, y = u[into, 0, lane] - u[out_of, 0, lane], u[into, 1, lane] - u[out_of, 1, lane]
            work[0, lane] = scale * np.sqrt(x * x + y * y)
        for lane in range(width):
            v_pu[lane, n] = work[0, lane]
    for row in range(len(layout.loss_signs)):
        for lane in range(width):
            work[0, lane], work[1, lane] = 0.0, 0.0
        for entry in range(rows.start[row], rows.start[row + 1]):
            weight = rows.value[entry].real * gear.coefficients[rows.term[entry]]
            col = rows.col[entry]
            for lane in range(width):
                work[0, lane] += weight * u[col, 0, lane]
                work[1, lane] += weight * u[col, 1, lane]
        sign = layout.loss_signs[row]
        for lane in range(width):
            work[2, lane] += sign * (work[0, lane] ** 2 + work[1, lane] ** 2)
    for lane in range(width):
        loss_kw[lane] = work[2, lane]
