import pytest

from equivar import InputError, load_study
from equivar.study.spec import StudySpec

STUDY = """
[feeder]
source = "ieee37"

[profiles]
train = "day.csv"

[[der]]
id = "roof"
bus = "740"
q_max_kvar = 50
"""
DAY = "time,load:701:kw,pv:roof:kw\n2024-06-13 00:00,1,2\n2024-06-13 01:00,3,4\n"


@pytest.fixture
def problems(tmp_path):
    def problems(study, day=DAY, **options):
        (tmp_path / "study.toml").write_text(study)
        (tmp_path / "day.csv").write_text(day)
        with pytest.raises(InputError) as caught:
            load_study(tmp_path / "study.toml", **options)
        return caught.value.problems

    return problems


def assert_exactly(found, *causes):
    assert len(found) == len(causes), found
    for cause in causes:
        assert any(cause in problem for problem in found), (cause, found)


def test_problems_of_schema_ders_events_and_files_come_at_once(problems):
    study = STUDY.replace('"740"', '"74O"').replace("q_max_kvar", "q_max_kvr")
    study = study.replace('"day.csv"', '"day.csv"\nrun = "night.csv"')
    study += '[limits]\nv_min_pu = 97\n[[event]]\nkind = "load"\nbus = "9"\np_kw = 1\nstep = 0\n'
    assert_exactly(
        problems(study, DAY.replace("701", "7O1").replace(",4", ",x")),
        'unknown key "q_max_kvr". Did you mean "q_max_kvar"?',
        '"q_max_kvar" is missing',
        "limits.v_min_pu",
        'der #1 ("roof"): the feeder has no bus "74O"',
        "event #1",
        'column "load:7O1:kw": the feeder has no bus "7O1"',
        'day.csv, row 3, column "pv:roof:kw": "x" is not a number',
        'profiles.run: there is no file "night.csv"',
    )


def test_profiles_are_checked_even_if_the_feeder_is_unreadable(problems):
    day = DAY.replace(",4", ",x")
    assert_exactly(problems(STUDY.replace("ieee37", "ieee73"), day), "ieee73", '"x"')
    assert_exactly(problems(STUDY.replace('source = "ieee37"', ""), day), "missing", '"x"')


def test_an_event_past_the_run_is_refused(problems):
    event = '[[event]]\nkind = "load"\nbus = "701"\np_kw = 1\nstep = 2\n'
    assert_exactly(problems(STUDY + event), "there is no step 2")


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ('{ file = "day.csv", colums = {} }', 'Did you mean "columns"?'),
        ('{ file = "day.csv", days = 3 }', '"days" does not apply to a file'),
        ('{ file = "day.csv", time_zone = "Europe/Berlim" }', 'Did you mean "Europe/Berlin"?'),
        ('{ file = "day.csv", encoding = "zip" }', "no such encoding"),
        ('{ unit = "W" }', 'either "file" or "source"'),
        ('{ source = "sampled", load = [1, 0] }', "lowest share first"),
        ('["day.csv", "synthetic"]', "generated values stand alone"),
        ('"simbench"', "needs a feeder named simbench:CODE"),
        ("5", "give a file name"),
        ('"day.csv"\nrun_periods = [2024-06-13]', "[first, last]"),
        ('"day.csv"\nrun_periods = ["13/06/2024", 2024-06-13]', "such as 2024-06-01"),
        ('"day.csv"\nrun_periods = [2024-06-14, 2024-06-12]', "ends before it starts"),
        ('"day.csv"\nstep_minutes = 0.025', "whole number of seconds"),
        ('{ source = "synthetic", days = 3000 }\nstep_minutes = 0.1', "5,300,000"),
    ],
)
def test_a_wrong_profiles_table_gives_one_message(problems, entry, cause):
    assert_exactly(problems(STUDY.replace('"day.csv"', entry)), cause)


@pytest.mark.parametrize(
    "text", ["", "der = 1", "feeder = []\nprofiles = 2\nevent = 3\nder = [1, {}]", "[der]\nid = []"]
)
def test_a_study_of_the_wrong_shape_is_an_input_error(problems, text):
    assert all(problem.startswith("study.toml") for problem in problems(text))


def test_a_confined_study_reads_nothing_outside_and_names_no_server_path(problems, tmp_path):
    study = STUDY.replace('"day.csv"', '["../day.csv", "none.csv", "day.csv"]')
    found = problems(study, "\0\0\0\0\1\2\3\4", confined=True)
    assert_exactly(found, "not among the files sent", 'no file "none.csv"', "not a text file")
    assert tmp_path.name not in "".join(found)


def test_a_spec_survives_json(tmp_path):
    periods = (
        "train_periods = [[2024-06-13T00:00:00, 2024-06-13], [2024-06-13, 2024-06-14T00:00:00]]"
    )
    (tmp_path / "study.toml").write_text(STUDY.replace("[profiles]", f"[profiles]\n{periods}"))
    (tmp_path / "day.csv").write_text(DAY)
    study = load_study(tmp_path)
    assert StudySpec.model_validate_json(study.spec.model_dump_json()) == study.spec
    assert study.files == (tmp_path / "day.csv",)


def test_a_study_saved_on_windows_finds_its_files_and_notes_its_code_page(tmp_path):
    (tmp_path / "Zähler").mkdir()
    (tmp_path / "Zähler" / "new.csv").write_text(DAY)
    text = STUDY.replace("day.csv", "Zähler\\new.csv").replace("\n", "\r\n")
    (tmp_path / "study.toml").write_bytes(text.encode("cp1252"))
    study = load_study(tmp_path)
    assert study.train[:].der_kw.ravel().tolist() == [2, 4]
    assert any("code page cp1252" in note for note in study.notes)
