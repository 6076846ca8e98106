"""Derivatives of a solved power flow by each DER's q or p, with the controls held.

They are the fixed point of the power flow's own iteration, linearised, with one DER to a lane.
"""

import numpy as np

from equivar.arrays import Array, Matrix, Vector
from equivar.compiled import checked, compiled
from equivar.plant.three_phase.elimination import expand, solve_core
from equivar.plant.three_phase.flow import MAX_ITERATIONS, ControlArrays, Lanes
from equivar.plant.three_phase.layout import Layout, check_arguments
from equivar.plant.three_phase.load_models import admittance_factors

_NUDGE = 1e-8
"""On the square of a port's voltage, to find the slope of its model."""
_TOLERANCE = 1e-8
_ROUNDING = 1e-5
"""Relative to the derivatives' size: where to stop, and where to give up improving them."""


@compiled
def _port_responses(layout: Layout, at: Lanes) -> Matrix:
    """[ports, 4] the real and imaginary amps injected per p.u. of real, then imaginary, voltage."""
    found = np.empty((len(layout.ports), 4))
    for n in range(len(found)):
        port, x, y = layout.ports[n], at.across_pu[n, 0, 0], at.across_pu[n, 1, 0]
        kw, kvar, square = at.kva[n, 0, 0], at.kva[n, 1, 0], x * x + y * y
        here = admittance_factors(port, square)
        up, down = (
            admittance_factors(port, square + _NUDGE),
            admittance_factors(port, square - _NUDGE),
        )
        rise = complex(kw * (up[0] - here[0]), -kvar * (up[1] - here[1]))
        fall = complex(kw * (here[0] - down[0]), -kvar * (here[1] - down[1]))
        slope = (rise if abs(rise) < abs(fall) else fall) / _NUDGE  # some models jump at a limit
        linear = port["nominal_kva"].conjugate() - complex(kw * here[0], -kvar * here[1])
        radial, amps_per_kva = -2 * slope * complex(x, y), 1000 * port["pu_per_volt"]
        along, across = (
            amps_per_kva * (linear + radial * x),
            amps_per_kva * (1j * linear + radial * y),
        )
        found[n, 0], found[n, 1] = along.real, along.imag
        found[n, 2], found[n, 3] = across.real, across.imag
    return found


@checked(check_arguments)
@compiled
def respond(
    layout: Layout, gear: ControlArrays, at: Lanes, du: Array, d_across: Array, unit_kva: complex
) -> None:
    """Fill `du` [nodes, 2, lanes] in volts, and `d_across` [ports, 2, lanes] in p.u.

    They are per `unit_kva` injected: 1j for a kvar, and 1 for a kW.
    """
    ports, width, ground = layout.ports, du.shape[2], len(du) - 1
    responses, before = _port_responses(layout, at), np.inf
    goal = max(_TOLERANCE, 10 * at.tolerance_pu) ** 2  # a rough power flow has rough slopes
    d_across.fill(0.0)
    for _ in range(MAX_ITERATIONS):
        du[layout.pattern.first_core :].fill(0.0)
        for n in range(len(ports)):
            into, out_of = ports[n]["into"], ports[n]["out_of"]
            a, b, c, d = responses[n, 0], responses[n, 1], responses[n, 2], responses[n, 3]
            for end, sign in ((into, 1.0), (out_of, -1.0)):
                for lane in range(width if end != ground else 0):
                    x, y = sign * d_across[n, 0, lane], sign * d_across[n, 1, lane]
                    du[end, 0, lane] += a * x + c * y
                    du[end, 1, lane] += b * x + d * y
        for n in range(layout.first_der_port, len(ports)):
            port, across = ports[n], complex(at.across_pu[n, 0, 0], at.across_pu[n, 1, 0])
            amps = (1000 * unit_kva * port["share"] * port["pu_per_volt"] / across).conjugate()
            for end, sign in ((port["into"], 1.0), (port["out_of"], -1.0)):
                du[end, 0, port["owner"]] += sign * amps.real
                du[end, 1, port["owner"]] += sign * amps.imag
        du[ground].fill(0.0)
        solve_core(layout.pattern, gear.factors, du, width)
        change, size = 0.0, 0.0
        for n in range(len(ports)):
            into, out_of, scale = ports[n]["into"], ports[n]["out_of"], ports[n]["pu_per_volt"]
            for part in range(2):
                for lane in range(width):
                    new = (du[into, part, lane] - du[out_of, part, lane]) * scale
                    change, size = change + (new - d_across[n, part, lane]) ** 2, size + new * new
                    d_across[n, part, lane] = new
        if not change > goal * size or before <= change <= _ROUNDING**2 * size:
            break
        before = change
    expand(layout.pattern, gear.factors, du, width)


@checked(check_arguments)
@compiled
def read_slopes(
    layout: Layout,
    gear: ControlArrays,
    at: Lanes,
    du: Array,
    d_across: Array,
    dv_dq: Matrix,
    der_dv_dq: Matrix,
    dloss_dq: Vector,
) -> None:
    """Fill the last three arguments from the results of `respond`."""
    u, ders, rows = at.u, len(dloss_dq), layout.loss
    for n in range(len(layout.monitored)):
        port = layout.monitored[n]
        into, out_of = port["into"], port["out_of"]
        x, y = u[into, 0, 0] - u[out_of, 0, 0], u[into, 1, 0] - u[out_of, 1, 0]
        scale = port["pu_per_volt"] / np.sqrt(x * x + y * y)
        for der in range(ders):
            dx, dy = du[into, 0, der] - du[out_of, 0, der], du[into, 1, der] - du[out_of, 1, der]
            dv_dq[n, der] = scale * (x * dx + y * dy)

    der_dv_dq.fill(0.0)
    for n in range(layout.first_der_port, len(layout.ports)):
        port, x, y = layout.ports[n], at.across_pu[n, 0, 0], at.across_pu[n, 1, 0]
        owner, scale = port["owner"], port["share"] / np.sqrt(x * x + y * y)
        for der in range(ders):
            der_dv_dq[owner, der] += scale * (x * d_across[n, 0, der] + y * d_across[n, 1, der])

    pull = np.zeros((len(u), 2))  # the gradient of the loss by the node voltages
    for row in range(len(layout.loss_signs)):
        for part in range(2):
            drop = 0.0
            for entry in range(rows.start[row], rows.start[row + 1]):
                weight = rows.value[entry].real * gear.coefficients[rows.term[entry]]
                drop += weight * u[rows.col[entry], part, 0]
            for entry in range(rows.start[row], rows.start[row + 1]):
                weight = rows.value[entry].real * gear.coefficients[rows.term[entry]]
                pull[rows.col[entry], part] += 2 * layout.loss_signs[row] * drop * weight
    dloss_dq.fill(0.0)
    for node in range(len(u)):
        x, y = pull[node, 0], pull[node, 1]
        for der in range(ders):
            dloss_dq[der] += x * du[node, 0, der] + y * du[node, 1, der]
