import json

import pytest

from tests.in_process import equivar, equivar_json

STUDY = """
feeder = { source = "ieee37" }
profiles = { train = "day.csv" }
der = [{ id = "roof", bus = "740", q_max_kvar = 50 }]
"""


@pytest.fixture
def folder(tmp_path):
    def folder(*kw):
        rows = "".join(f"2024-06-13 0{n}:00,{value}\n" for n, value in enumerate(kw))
        (tmp_path / "day.csv").write_text("time,load:701:kw\n" + rows)
        (tmp_path / "study.toml").write_text(STUDY)
        return tmp_path

    return folder


def test_check_says_what_was_read(folder):
    path = folder(630, "", 630)
    found = equivar_json("check", path)
    train = found["train"]
    assert (found["ok"], found["buses"], found["ders"]) == (True, 37, {"roof": "740"})
    assert train["periods"] == [["2024-06-13T00:00", "2024-06-13T03:00"]]
    assert (train["steps"], train["step_minutes"], train["filled_values"]) == (3, 60, 1)
    assert (train["v_min_pu"], train["v_min_bus"]) == (pytest.approx(0.957309, abs=1e-6), "740")
    assert train["load_kwh"] == pytest.approx(3 * 2457)
    text = equivar("check", path)
    assert "0.9573 p.u. at 740" in text.stdout
    assert "1 value missing" in text.stderr


def test_check_lists_every_problem_and_exits_2(folder):
    result = equivar("check", folder("a", 1, "b"), "--json")
    found = json.loads(result.stdout)
    assert (result.returncode, found["ok"], len(found["problems"])) == (2, False, 2)
    assert all(problem in result.stderr for problem in found["problems"])


def test_watts_taken_for_kilowatts_are_a_problem(folder):
    result = equivar("check", folder(630_000, 630_000))
    assert result.returncode == 2
    assert "diverged at every step" in result.stderr


def test_the_plot_is_drawn_even_if_the_power_flow_diverges(folder):
    path = folder(630_000, 630_000)
    (path / "study.toml").write_text('name = "<b>North</b>"' + STUDY)
    result = equivar("check", path, "--plot", path / "read.html")
    page = (path / "read.html").read_text()
    assert result.returncode == 2
    assert 'day.csv, row 2, "load:701:kw"' in result.stderr
    assert "<svg" in page and "1,260,000.0" in page and "is far beyond" in page
    assert "&lt;b&gt;North" in page and "<b>" not in page


def test_the_plot_does_not_replace_a_file_of_another_kind(folder):
    path = folder(630, 630)
    result = equivar("check", path, "--plot", path / "day.csv")
    assert (result.returncode, "must end in" in result.stderr) == (2, True)
    assert (path / "day.csv").read_text().startswith("time,")


def test_the_reference_day_has_its_published_violations(reference_data):
    assert equivar_json("check", reference_data / "reference-day")["run"]["violation_steps"] == 325


def test_simulate_takes_another_profile_file(folder):
    found = equivar_json("simulate", "--profiles", folder(630, 630) / "day.csv")
    assert found["loss_kwh"] == pytest.approx(2 * 58.7469, abs=1e-3)
