import inspect

import numpy as np
import pytest

from equivar import Fleet
from equivar.plant import kernels
from equivar.plant.three_phase.controls import tap_ratio
from equivar.simulation.compiled_loop import CompiledLoop
from equivar.simulation.packed_curves import curve_kvar, pack

BATCH = kernels.solve_batch, kernels.solve_each, kernels.differentiate
SINGLE = kernels.injections_one, kernels.solve_one, kernels.read_one, kernels.tangents


def arguments(study, kernel):
    """Sound ones, for three scenarios or for one."""
    plant = study.plant()
    lead, buses, no_load = (3,) if kernel in BATCH else (), len(plant.nodes), plant.circuit.no_load
    known = {
        "circuit": plant.circuit,
        "der_node": plant.der_nodes,
        "tolerance": 1e-11,
        "linear": False,
        "unit_kva": 1j,
        "load_kva": np.zeros((*lead, buses), complex),
        "der_kw": np.zeros((*lead, 5)),
        "q_kvar": np.zeros((*lead, 5)),
        "source_scale": np.ones(3),
        "v_pu": np.zeros((*lead, buses)),
        "loss_kw": np.zeros(3),
        "converged": np.ones(3, bool),
        "phasors": np.tile(no_load, (3, 1)),
        "dv_dq": np.zeros((3, buses, 5)),
        "dloss_dq": np.zeros((3, 5)),
        "zip_kva": np.zeros((3, 2, buses), complex),
        "parts": np.zeros((2, len(no_load)), complex),
        **{name: no_load.copy() for name in ("power", "no_load", "u", "work")},
    }
    return {name: known[name] for name in inspect.signature(kernel).parameters}


@pytest.mark.parametrize("kernel", BATCH + SINGLE, ids=lambda kernel: kernel.__name__)
def test_a_kernel_refuses_each_array_that_is_one_short(study, kernel):
    sound = arguments(study, kernel)
    arrays = {name: value for name, value in sound.items() if isinstance(value, np.ndarray)}
    if kernel is kernels.tangents:
        del arrays["der_node"]  # it alone says how many DERs there are
    for name, value in arrays.items():
        for axis in range(value.ndim):
            with pytest.raises(ValueError, match="has the shape"):
                kernel(**sound | {name: np.delete(value, 0, axis)})


def test_sound_arguments_pass_and_indices_past_the_nodes_do_not(study):
    sound = arguments(study, kernels.injections_one)
    sound["q_kvar"][0] = 1000.0
    assert kernels.injections_one(*sound.values())[sound["der_node"][0]] == 1j
    circuit = sound["circuit"]
    for change in [
        {"der_node": sound["der_node"] + 1000},
        {"der_node": -1 - sound["der_node"]},
        {"circuit": circuit._replace(bus_node=circuit.bus_node + 1)},
    ]:
        with pytest.raises(ValueError, match="must be from 0 to"):
            kernels.injections_one(**sound | change)
    with pytest.raises(ValueError, match="row must be from 0 to 2"):
        kernels.zip_one(circuit, np.zeros((3, 2, len(circuit.bus_node)), complex), 3)


def test_the_compiled_loop_refuses_what_it_would_read_past(study):
    fleet, plant, scenarios = Fleet.uncontrolled(study.ders), study.plant(), study.run[0:2]
    for name, value in ("bias_pu", np.zeros(1)), ("delay_rounds", np.full(5, 500)):
        loop = CompiledLoop(plant, fleet, np.zeros(5))
        setattr(loop, name, value)
        with pytest.raises(ValueError, match="delay"):
            loop.run(scenarios, 10, 0.0)
    with pytest.raises(ValueError, match="at least one round"):
        CompiledLoop(plant, fleet, np.zeros(5)).run(scenarios, -4, 0.0)
    with pytest.raises(ValueError, match="DER power"):
        CompiledLoop(plant, Fleet.uncontrolled(study.ders[:1]), np.zeros(1)).run(scenarios, 9, 0.0)
    with pytest.raises(ValueError, match="der must be from 0 to 4"):
        curve_kvar(pack(fleet), 5, 1.0, 0.0)


def test_a_subroutine_called_from_python_raises_rather_than_crashes():
    with pytest.raises(TypeError, match="only in compiled code"):
        tap_ratio(None, 0.0)
