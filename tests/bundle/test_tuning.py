"""Settings of regulators and capacitors in a manifest."""

import json

import pytest

from equivar import InputError, load_bundle, load_study
from tests.helpers import droop_bundle
from tests.simulation.test_timed import STUDY, timed_study

TUNING = {"regcontrol.r": {"vreg": 123.0, "band": 3.0}}


@pytest.fixture(scope="module")
def timed(tmp_path_factory):
    return timed_study(tmp_path_factory.mktemp("timed"))


def edited(study, folder, **keys):
    droop_bundle(study.tuned(TUNING)).save(folder / "models")
    path = folder / "models" / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | keys))
    return load_bundle(folder / "models")


def test_the_id_follows_the_settings_and_not_how_they_are_written(timed, tmp_path):
    tunings = {}, TUNING, {"regcontrol.r": {"vreg": 123.0}}
    untuned, tuned, other = (droop_bundle(timed.tuned(each)).manifest for each in tunings)
    assert len({untuned.id, tuned.id, other.id}) == 3
    assert (untuned.format, tuned.format) == (1, 3) and "tuning" not in untuned.model_dump()
    rewritten = edited(timed, tmp_path, tuning={"regcontrol.r": {"band": 3, "vreg": 123}})
    assert rewritten.manifest.id == tuned.id


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"format": 2}, "manifest.json: its format is 2, but it tunes controls"),
        ({"tuning": {"regcontrol.r": {"vreg": "123"}}}, "manifest.json, tuning.regcontrol.r.vreg"),
        ({"tuning": {"regcontrol.r": {"vreg": float("nan")}}}, "tuning.regcontrol.r.vreg"),
        ({"tuning": {"regcontrol.r": {"band": -1}}}, r"bundle \w+, on study .* must be above 0"),
        ({"tuning": {"regcontrol.s": {"band": 2}}}, 'no live control "regcontrol.s"'),
    ],
)
def test_an_edited_manifest_is_refused_with_the_place(timed, tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        edited(timed, tmp_path, **keys).fleet(timed)


def test_a_tuned_bundle_does_not_run_on_frozen_controls(timed):
    frozen = timed.path.with_name("frozen.toml")
    frozen.write_text(STUDY.replace("timed", "frozen"))
    with pytest.raises(InputError, match=r"settings for regcontrol\.r, but no control is live"):
        droop_bundle(timed.tuned(TUNING)).fleet(load_study(frozen))
