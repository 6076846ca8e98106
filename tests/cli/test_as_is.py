"""`as-is` through the commands: by name, live, and as the baseline."""

import signal

import pytest

from equivar.client import GridClient
from equivar_cli.supervisor.preflight import free_ports
from tests.cli.test_up import up
from tests.study.spur import CONTROL, PV, engine_series, write_spur

NOON = 3


def test_agents_run_the_models_settings_live_and_the_run_replays(tmp_path):
    second = "\nNew PVSystem.w like=u bus1=head pf=-0.9"
    study = write_spur(tmp_path, PV, f"{CONTROL} combimode=vv_vw derlist=[PVSystem.u]{second}")
    text = study.path.read_text().replace("}]", '}, { id = "w", bus = "head", q_max_kvar = 1 }]')
    study.path.write_text(text)
    options = "--controller", "as-is", "--clock", "paused", "--deadline", "inf", "--store", "store"
    with up(tmp_path, study.path, *options, "--port", free_ports()) as (process, started):
        with GridClient(started["grid"]) as grid:
            grid.set_clock("paused", step=NOON, hold=True)
            first, rested = grid.state(), grid.run_rounds(400)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
    assert set(started["pids"]) == {"grid", "agent u", "agent w"} and started["bundle"] is None
    assert first.q_kvar["w"] == pytest.approx(-950 * (1 / 0.9**2 - 1) ** 0.5)
    v_pu, loss_kw, _ = engine_series(study, rested.voltages_pu)[NOON]
    assert list(rested.voltages_pu.values()) == pytest.approx(v_pu, abs=1e-5)
    assert rested.loss_kw == pytest.approx(loss_kw, rel=1e-3)
    assert rested.p_produced_kw["u"] < 900 and not rested.refused_rounds
