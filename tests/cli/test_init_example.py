"""`init example:valley` writes an ordinary OpenDSS model, and a study of it."""

import numpy as np
import pytest

from equivar import InputError, load_feeder, load_study, simulate
from equivar_cli.starter.study import write_study
from tests.export.plain_run import plain_run


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    write_study("example:valley", [], folder / "first" / "study.toml")
    return load_study((folder / "first").rename(folder / "moved"))


def test_the_study_trains_on_one_day_and_judges_another(study):
    first, second = study.train[0:1440], study.run[0:1440]
    assert len(study.train) == len(study.run) == 1440
    assert not np.allclose(first.der_kw, second.der_kw, atol=100)
    assert not np.allclose(first.load_kva, second.load_kva, atol=10)
    assert study.spec.feeder.controls == "timed"
    assert [panel.device for panel in study.panels] == [*["regulators"] * 4, "capacitors"]
    assert not study.notes


def test_plain_opendss_runs_the_second_day_as_equivar_does(study):
    run, plain = simulate(study), plain_run(study, None, seconds=True)
    assert plain.violation_steps > 10
    assert plain.tap_operations > 200
    assert plain.capacitor_operations > 0
    assert run.violation_steps == pytest.approx(plain.violation_steps, abs=3)
    assert run.tap_operations == pytest.approx(plain.tap_operations, rel=0.05)
    assert run.loss_kwh == pytest.approx(plain.loss_kwh, rel=1e-3)


@pytest.mark.parametrize("name", ["valley.dss", "valley.csv", "study.toml"])
def test_a_file_of_the_users_is_kept_and_none_is_added(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} already exists"):
        write_study("example:valley", [], tmp_path / "study.toml")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {name: "mine"}


def test_a_refused_der_leaves_no_file_to_block_the_next_try(tmp_path):
    with pytest.raises(InputError, match='no bus "nowhere"'):
        write_study("example:valley", [("nowhere", 50.0)], tmp_path / "study.toml")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("source", ["example:valley", "valley", "example:vally", "example"])
def test_the_name_anywhere_else_points_to_init(source):
    with pytest.raises(InputError, match="run `equivar init example:valley --out DIR`"):
        load_feeder(source)
