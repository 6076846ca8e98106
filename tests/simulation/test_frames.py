import numpy as np
import pandas as pd
import pytest

from equivar import Fleet, InputError, droop_curves, load_study, simulate
from tests.helpers import BUILTIN, sunny_study


def test_a_run_has_a_row_for_each_minute_of_its_day(study):
    run = simulate(study)
    frame = run.to_frame()
    assert list(frame.index) == list(pd.date_range("2025-06-21", periods=1440, freq="min"))
    assert frame["loss_kw"].sum() / 60 == pytest.approx(run.loss_kwh)
    worst = frame.loc[frame["lowest_pu"].idxmin()]
    assert worst["lowest_node"] == run.nodes[run.node_lowest_pu.argmin()]
    with pytest.raises(InputError, match="keep_setpoints=True"):
        run.der_frame()


def test_each_der_has_its_own_columns_and_they_add_up(tmp_path):
    study = sunny_study(tmp_path)
    curves, watt_curves = droop_curves(study.ders, study.band)
    run = simulate(study, Fleet(study.ders, curves, 0.05, watt_curves), keep_setpoints=True)
    frame, ders = run.to_frame(), run.der_frame()
    assert ders["q_kvar", "pv736"].tolist() == run.q_kvar[:, 1].tolist()
    given_up_kw = study.run[:].der_kw.sum(axis=1) - ders["p_kw"].sum(axis=1)
    assert given_up_kw.max() > 1
    assert np.allclose(given_up_kw, frame["curtailed_kw"])
    assert "kWh curtailed" in repr(run)


def test_a_diverged_step_names_no_node(tmp_path):
    text = f"{BUILTIN.read_text()}\n[profiles]\nstep_minutes = 60\nload_scale = 100\n"
    (tmp_path / "study.toml").write_text(text)
    run = simulate(load_study(tmp_path))
    assert run.to_frame()[["lowest_pu", "lowest_node", "highest_node"]].isna().all(axis=None)
    assert repr(run) == "<Run: 24 steps of 60 min, 24 out of band, 0.0 kWh lost, 24 diverged>"
