import numpy as np
import pytest

from equivar.control.limits import Limits
from equivar.metrics import METRICS, Flows

FLOWS = Flows(
    Limits(0.95, 1.05),
    v_pu=np.array([[1.0, 1.02], [np.nan, np.nan], [0.94, 1.0]]),
    loss_kw=np.array([10.0, np.nan, 30.0]),
    q_kvar=np.array([[5.0], [-7.0], [0.0]]),
    der_curtailed_kw=np.array([[2.0], [100.0], [4.0]]),
)


@pytest.mark.parametrize(
    ("name", "of_none", "expected"),
    [
        ("violation_steps", 0, 2),
        ("loss_kwh", 0, 20),
        ("curtailed_kwh", 0, 3),
        ("v_min_pu", None, 0.94),
        ("v_max_pu", None, 1.02),
        ("reactive_kvarh", 0, 6),
    ],
)
def test_half_hours_add_up_alike_at_once_and_one_by_one(name, of_none, expected):
    metric = METRICS[name]
    values, running = getattr(FLOWS, metric.series), metric.total(np.empty(0), 0.5)
    assert running == of_none
    for row in range(3):
        running = metric.total(values[row : row + 1], 0.5, running)
    assert running == metric.total(values, 0.5) == expected
