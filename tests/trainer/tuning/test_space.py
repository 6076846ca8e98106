"""Whatever point the search tries, its settings are ones that a panel and the study allow."""

import numpy as np
import pytest

from equivar import InputError
from equivar.control.panel import check, merged, unfolded
from equivar_trainer.tuning.space import Space
from tests.trainer.tuning.studies import BOTH, table, tunable_study

TAP_V = 7200 / 60 * 0.2 / 32


def tried(study):
    """All the settings at its starts and at random points."""
    space, own = Space(study), {panel.name: panel.settings for panel in study.panels}
    points = np.random.default_rng(0).normal(0, 4, (200, len(space))).clip(*space.bounds)
    tunings = [space.tuning(point) for point in (*space.starts(), *points)]
    for tuning in tunings:
        check(study.panels, tuning)
    return [merged(own, tuning) for tuning in tunings]


def values(settings, control, key):
    return np.array([each[control][key] for each in settings])


def test_regulators_keep_to_their_panels_and_move_by_bank(tmp_path):
    study = tunable_study(tmp_path)
    space, settings = Space(study), tried(study)
    assert space.tuning(np.zeros(len(space))) == {}
    a, b = (
        {k: values(settings, f"regcontrol.{n}", k) for k in study.panels[0].settings} for n in "ab"
    )
    for volts in a["vreg"], a["band"], a["r"], a["x"]:
        assert np.ptp(volts) > 3 and np.allclose(10 * volts, np.round(10 * volts))
    assert a["band"].min() > TAP_V
    assert (a["band"] == b["band"]).all() and (a["vreg"] != b["vreg"]).any()
    assert np.median(b["r"] - a["r"]) == pytest.approx(1)
    assert set(a["delay"]) == {30}


def test_delays_are_searched_where_controls_wait(tmp_path):
    delays_s = values(tried(tunable_study(tmp_path, controls="timed")), "regcontrol.a", "delay")
    assert (delays_s.min(), delays_s.max()) == (15, 90)


def test_locks_bounds_and_the_choice_of_devices_hold(tmp_path):
    tables = table("A", "locked = true") + table("regcontrol.b", "bounds.vreg = [118.03, 121]")
    study = tunable_study(tmp_path, f'tune = ["regulators"]\n{tables}')
    settings = tried(study)
    for panel in study.panels[0], study.panels[-1]:
        assert all(each[panel.name] == panel.settings for each in settings)
    volts = values(settings, "regcontrol.b", "vreg")
    assert (volts.min(), volts.max()) == (118.1, 121)  # the model's own 124 is ruled out too


@pytest.mark.parametrize(
    ("keys", "least_gap"),
    [
        ("type=kvar onsetting=900 offsetting=400", -1.25 * 300),
        ("type=kvar onsetting=500 offsetting=400", -100),
        ("type=current ctratio=10 onsetting=300 offsetting=200", -1.25 * 100 / 7.2 / 10),
        ("type=voltage ptratio=60 onsetting=117 offsetting=124", 2.399),
        ("type=pf onsetting=0.95 offsetting=-0.97", 0.02),
    ],
)
def test_a_capacitor_never_switches_off_before_it_switches_on(tmp_path, keys, least_gap):
    settings = tried(tunable_study(tmp_path, edits=f"Edit CapControl.k {keys}\n"))
    on, off = (values(settings, "capcontrol.k", key) for key in ("onsetting", "offsetting"))
    if "pf" in keys:
        on, off = unfolded(on), unfolded(off)
    assert len(set(on)) > 10
    assert ((off - on) / least_gap).min() > 0.99


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (table("regcontrol.aa", "locked = true"), 'no live control "regcontrol.aa". Did you mean'),
        (table("a", "locked = true") * 2, "#2: an earlier table is for regcontrol.a"),
        (table("a", ""), 'give either "locked = true" or "bounds"'),
        (table("a", "bounds.vregg = [1, 2]"), 'no setting "vregg". Did you mean "vreg"'),
        (table("k", "bounds.vreg = [1, 2]"), 'capcontrol.k has no "vreg". It has onsetting'),
        (table("a", "bounds.band = [0, 2]"), "each bound of band must be above 0"),
        (table("a", "bounds.vreg = [124, 120]"), "the least and then the most"),
    ],
)
def test_a_table_that_fits_no_control_is_refused(tmp_path, tables, message):
    with pytest.raises(InputError, match=f"study.toml, training.control.*{message}"):
        tunable_study(tmp_path, BOTH + tables)
