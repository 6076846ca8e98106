import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from equivar import InputError, load_study, simulate
from equivar.control.der import Band, Ratings
from equivar_cli.main import cli
from equivar_cli.starter.band import choose_band
from tests.in_process import equivar_json

FEEDER = """\
source = [{ bus = "s", kv = 0.4 }]
line = [
    { from = "s", to = 'a "1"', r_ohm = 0.05, x_ohm = 0.05 },
    { from = 'a "1"', to = "Süd:2", r_ohm = 0.1, x_ohm = 0.1 },
]
load = [{ bus = 'a "1"', p_kw = 30 }, { bus = "Süd:2", p_kw = 40, q_kvar = 10 }]
"""
ROOF = 'generator = [{ name = "roof", bus = "Süd:2", p_kw = 40, s_kva = 50 }]'


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init(*arguments, text=None):
    if text is not None:
        Path(arguments[0]).write_text(text, encoding="utf-8")
    command = ["init", *map(str, arguments), "--out", "study", "--json"]
    result = CliRunner().invoke(cli, command, catch_exceptions=False)
    return load_study(json.loads(result.stdout)["study"])


def said(*arguments):
    return CliRunner().invoke(cli, ["init", *arguments, "--out", "."], catch_exceptions=False)


def assert_worth_studying(study):
    """The run leaves the band, and the OPF can hold it in nine of ten such steps."""
    from equivar_trainer.opf import solve_opf

    scenarios, band = study.run[0 : len(study.run)], study.band
    v_pu = study.plant().solve(scenarios, 0 * scenarios.der_kw).v_pu
    out = np.flatnonzero(band.excess_pu(v_pu.min(axis=1), v_pu.max(axis=1)) > 1e-4)
    assert len(out) > 0.03 * len(scenarios)
    opf = solve_opf(study.plant(), scenarios[out[:: len(out) // 30]], Ratings.of(study.ders), band)
    assert opf.feasible.mean() > 0.9


def test_proposed_ders_can_restore_the_band():
    study = init("case33bw", "--band", "auto")
    assert {"18", "33"} <= {der.bus for der in study.ders}  # the ends of the two long laterals
    assert_worth_studying(study)


def test_a_simbench_study_is_judged_on_weeks_it_was_not_trained_on():
    study = init("simbench:1-LV-rural1--2-sw")
    assert [der.id for der in study.ders] == [unit.name for unit in study.feeder.generators]
    assert not np.intersect1d(study.train.profiles.times, study.run.profiles.times).size
    assert_worth_studying(study)


def test_the_search_lets_the_ders_bring_a_regulators_taps_down(reference_data):
    """IEEE 13 is too high at peak load, behind line-drop compensation, and injecting helps."""
    path = init(reference_data / "opendss" / "13Bus" / "IEEE13Nodeckt.dss").path
    path.write_text(path.read_text().replace(", household_kw = 5", ""))  # for higher peaks
    study = load_study(path)
    scenarios, (_, most_kvar) = study.run[:], Ratings.of(study.ders).limits(study.run[:].der_kw)

    def outside(share):
        v_pu = study.plant().solve(scenarios, share * most_kvar).v_pu
        return study.band.excess_pu(v_pu.min(axis=1), v_pu.max(axis=1)) > 1e-4

    choice = choose_band(study.feeder, study.ders, study.run)
    assert (choice.band, choice.meaningful) == (Band(0.95, 1.05), True)
    assert outside(0).mean() > 0.03
    always = np.all([outside(share) for share in (0, -0.5, 0.2, 0.5, 0.85)], axis=0)
    assert always.sum() < 0.3 * outside(0).sum()


def test_a_study_runs_from_another_folder_whatever_its_buses_are_called(tmp_path, monkeypatch):
    init("my feeder.toml", "--band", "auto", text=FEEDER)
    monkeypatch.chdir(tmp_path.parent)
    study = load_study(tmp_path / "study")
    assert study.spec.feeder.source == "../my feeder.toml"
    assert {der.bus for der in study.ders} == {'a "1"', "Süd:2"}
    assert simulate(study).metrics()["violation_steps"] > 0


def test_the_feeders_own_generator_becomes_the_der():
    (der,) = init("f.toml", text=FEEDER + ROOF).ders
    assert (der.id, der.q_max_kvar, der.p_peak_kw, der.s_kva) == ("roof", 22, 40, 50)


def test_given_ders_are_kept_and_take_a_generators_place_once():
    study = init("f.toml", "--der", "Süd:2:12.5", "--der", "Süd:2:5", text=FEEDER + ROOF)
    assert [(der.id, der.q_max_kvar) for der in study.ders] == [("roof", 12.5), ("pvS-d-2", 5)]


def test_ders_too_small_to_matter_get_the_usual_band_and_a_warning():
    result = said("case33bw", "--der", "2:0.01", "--band", "auto")
    assert "No band was found" in result.stderr
    assert "0.95 to 1.05" in result.stdout


def test_the_band_is_the_usual_one_unless_another_is_given():
    assert init("f.toml", text=FEEDER).band == Band(0.95, 1.05)
    Path("study/study.toml").unlink()
    assert init("f.toml", "--band", "0.9:1.1").band == Band(0.9, 1.1)


def test_init_says_when_the_band_is_never_left():
    assert "never leaves the band of 0.8 to 1.2" in said("case33bw", "--band", "0.8:1.2").stderr
    assert simulate(load_study("study.toml")).violation_steps == 0


def test_init_says_when_the_ders_cannot_restore_the_band():
    warning = said("case33bw", "--der", "2:0.01").stderr
    out = simulate(load_study("study.toml")).violation_steps
    assert f"{out} are outside the band of 0.95 to 1.05 p.u., and the DERs cannot" in warning


def test_init_says_when_the_ders_can_restore_the_band():
    result = said("case33bw", "--band", "0.92:1.1")
    assert "the DERs can restore it in all of them" in result.stdout
    assert "Warning" not in result.stderr


def test_a_new_study_is_trained_for_imperfect_meters():
    assert init("f.toml", text=FEEDER).spec.uncertainty.meter_bias_pu == 0.002


def test_rooftops_on_a_balanced_feeder_go_to_its_loaded_buses_after_the_given_ders():
    ders = init("f.toml", "--der", "Süd:2:3", "--rooftops", 10, text=FEEDER).ders
    assert [der.bus for der in ders] == ["Süd:2", 'a "1"', "Süd:2"]
    assert {(der.p_peak_kw, der.s_kva, der.q_max_kvar) for der in ders[1:]} == {(10, 11.2, 4.93)}
    assert {(der.priority, der.curtail) for der in ders} == {("reactive", False)}
    assert np.hypot(10, 4.93) < 11.2  # full q at full sun clips nothing


def test_curtail_is_offered_where_q_falls_short_and_then_holds_the_band():
    Path("f.toml").write_text(FEEDER.replace("x_ohm = 0.1", "x_ohm = 0.01"), encoding="utf-8")
    arguments = "f.toml", "--rooftops", "300", "--band", "0.8:1.05"
    assert "With --curtail" in " ".join(said(*arguments).stderr.split())
    Path("study.toml").unlink()
    assert "can restore it in all of them" in said(*arguments, "--curtail").stdout
    assert all(der.curtail for der in load_study("study.toml").ders)


def test_check_clips_available_power_to_the_rating_as_a_run_does():
    init("f.toml", "--rooftops", 100, text=FEEDER)
    path = Path("study/study.toml")
    path.write_text(path.read_text("utf-8").replace("s_kva = 112", "s_kva = 60"), "utf-8")
    run = simulate(load_study(path))
    assert run.curtailed_kwh > 0
    assert equivar_json("check", path)["run"]["v_max_pu"] == pytest.approx(run.v_max_pu)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        *(
            ("--band", text)
            for text in ("1.05:0.95", "0.95", "95:105", "nan:1", "a:b", "1:1.1:1.2")
        ),
        *(("--rooftops", text) for text in ("0", "-4", "nan", "inf")),
    ],
)
def test_a_bad_option_is_refused_and_nothing_is_written(option, value):
    with pytest.raises(InputError, match=option):
        init("ieee37", option, value)
    assert not Path("study").exists()


def test_an_existing_study_is_never_overwritten():
    Path("study").mkdir()
    Path("study/study.toml").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        init("ieee37")
    assert Path("study/study.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("der", "message"),
    [
        ("740", "write BUS:KVAR"),
        ("740:nan", "write BUS:KVAR"),
        ("740:-5", "write BUS:KVAR"),
        ("74O:100", 'Did you mean "740"'),
        ("799:100", "a source holds"),
    ],
)
def test_a_bad_der_is_refused_and_nothing_is_written(der, message):
    with pytest.raises(InputError, match=message):
        init("ieee37", "--der", der)
    assert not Path("study").exists()


def test_a_feeder_without_load_asks_for_ders():
    with pytest.raises(InputError, match="--der BUS:KVAR"):
        init("f.toml", text=FEEDER.partition("load")[0])


@pytest.mark.long
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("source", ["case33bw", "simbench:1-LV-rural1--2-sw"])
def test_the_learned_curves_remove_most_violations(source):
    init(source, "--band", "auto")
    controllers = equivar_json("compare", "study/study.toml")["controllers"]
    steps = {name: metrics["violation_steps"] for name, metrics in controllers.items()}
    assert steps["closed-loop"] < 0.05 * steps["none"]
