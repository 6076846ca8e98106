"""What ports draw at given voltages, apart from any power flow."""

import numpy as np

from equivar.arrays import ComplexArray, Vector
from equivar.compiled import compiled
from equivar.plant.three_phase.load_models import admittance_factors
from equivar.plant.three_phase.network import Records


@compiled
def drawn_kva(ports: Records, rated_kva: ComplexArray, v_pu: Vector) -> ComplexArray:
    """By each port's own model. `rated_kva` is what each would draw at 1 p.u."""
    if not len(ports) == len(rated_kva) == len(v_pu):
        raise ValueError("each port needs a power and a voltage")
    kva = np.empty(len(ports), dtype=np.complex128)
    for n in range(len(ports)):
        square = v_pu[n] ** 2
        p_share, q_share = admittance_factors(ports[n], square)
        kva[n] = square * complex(p_share * rated_kva[n].real, q_share * rated_kva[n].imag)
    return kva
