"""Each made-up feeder is built to leave the band for one reason, which must then be the one named.

On their lines, 1,000 kW of load drop the voltage by about 0.0057 p.u. a km.
"""

from types import SimpleNamespace

import numpy as np
import pytest

from equivar import load_study
from equivar.feeder.levels import upstream_of_regulators
from equivar_trainer.comparison.reach import out_of_reach, run_opf
from equivar_trainer.report.out_of_band import reasons
from tests.trainer.comparison.studies import COLLAPSE_KW, OUT_OF_REACH_KW, write_study
from tests.trainer.test_free_taps import NO_REGULATOR, REGULATOR, capacitor, valley

CALM = 100, 300, 0


def explained(study):
    """The causes of the steps that the OPF loses, and their sentences."""
    opf = run_opf(study, keep_setpoints=True)
    reach = out_of_reach(opf, [], study)
    furthest_pu = max(cause.excess_pu or 0 for cause in reach.causes)
    assert furthest_pu == pytest.approx(np.nanmax(opf.worst.excess_pu), abs=1e-5)
    return reach.causes, reasons(SimpleNamespace(study=study, out_of_reach=reach))


def buses(nodes):
    return {node.partition(".")[0] for node in nodes}


def test_a_sag_before_the_regulator_is_upstream_of_every_regulator(tmp_path):
    study = valley(tmp_path, [CALM, (2500, 300, 0), (2400, 300, 0)], km=(5, 1))
    (cause,), (text,) = explained(study)
    assert upstream_of_regulators(study.feeder) == ["sub", "mid"]
    assert (cause.reason, cause.steps, cause.high_nodes) == ("upstream", 2, ())
    assert set(cause.low_nodes) == {"mid.1", "mid.2", "mid.3"}
    assert text.startswith("For 2 steps the OPF leaves mid.") and "too low" in text
    assert text.endswith("upstream of every regulator, and beyond the DERs' reactive range.")


def test_it_names_the_nodes_that_an_upstream_one_is_traded_against(tmp_path):
    """The kvar that would lift Mid raise End, whose regulator cannot go low enough."""
    short_range = REGULATOR + "Edit Transformer.Boost wdg=2 mintap=0.99 maxtap=1.01"
    study = valley(tmp_path, [CALM, (4000, 0, 0)], short_range, km=(4, 12), kvar=3000)
    (cause,), (text,) = explained(study)
    assert cause.reason == "upstream"
    assert buses(cause.low_nodes) == {"mid"} and "end" in buses(cause.against)
    assert "beyond what the DERs can do without taking" in text


def test_a_source_above_the_band_is_named_as_that(tmp_path):
    (cause,), (text,) = explained(valley(tmp_path, [CALM] * 2, pu=1.06))
    assert (cause.reason, buses(cause.high_nodes)) == ("source", {"sub", "mid"})
    assert cause.excess_pu == pytest.approx(0.01, abs=1e-4)
    assert "the source itself is outside the band" in text


def test_a_regulator_of_too_small_a_range_is_at_its_last_tap(tmp_path):
    short_range = REGULATOR + "Edit Transformer.Boost wdg=2 mintap=0.98 maxtap=1.02"
    (cause,), (text,) = explained(valley(tmp_path, [CALM, (100, 2400, 0)], short_range))
    assert (cause.reason, buses(cause.low_nodes)) == ("last tap", {"end"})
    assert "the last tap of regcontrol.boost" in text


def test_a_drop_wider_than_the_band_is_too_high_and_too_low_behind_one_regulator(tmp_path):
    (cause,), (text,) = explained(valley(tmp_path, [CALM, (100, 3200, 0)]))
    assert (cause.reason, cause.controls) == ("spread", ("regcontrol.boost",))
    assert (buses(cause.high_nodes), buses(cause.low_nodes)) == ({"head"}, {"end"})
    assert "too high, and end." in text and "behind the same regulator" in text


def test_with_frozen_taps_it_is_the_range_of_the_ders(tmp_path):
    (cause,), (text,) = explained(valley(tmp_path, [CALM, (100, 2200, 0)], controls="frozen"))
    assert (cause.reason, buses(cause.low_nodes)) == ("range", {"end"})
    assert "reactive range, with any regulators and capacitors frozen" in text


def test_with_no_regulator_a_sag_and_a_rise_can_pull_against_each_other(tmp_path):
    study = valley(tmp_path, [CALM, (4000, 0, 0)], NO_REGULATOR, km=(4, 12), kvar=3000)
    (cause,), _ = explained(study)
    assert (cause.reason, buses(cause.high_nodes)) == ("opposed", {"end"})
    assert buses(cause.low_nodes) <= {"mid", "head"}


def test_a_capacitor_can_be_too_large_a_step(tmp_path):
    banks = NO_REGULATOR + capacitor("big", "End", 4500)
    (cause,), _ = explained(valley(tmp_path, [CALM, (100, 1700, 0)], banks, kvar=20))
    assert (cause.reason, cause.controls) == ("capacitor step", ("capcontrol.big",))


def test_a_rating_that_active_power_uses_up_is_the_range_of_the_ders(tmp_path):
    """Either all its kW or all its kvar would be too little, and both together enough."""
    rated = 'p_peak_kw = 500\ns_kva = 500\npriority = "reactive"'
    study = valley(tmp_path, [CALM, (100, 2000, 500)], NO_REGULATOR, kvar=500, more=rated)
    (cause,), _ = explained(study)
    assert (cause.reason, buses(cause.low_nodes)) == ("range", {"end"})


def test_on_a_balanced_feeder_every_lost_step_has_its_cause(tmp_path):
    load_kw = {1: OUT_OF_REACH_KW, 2: OUT_OF_REACH_KW, 5: COLLAPSE_KW}
    (sag, collapse), texts = explained(load_study(write_study(tmp_path, load_kw)))
    assert (sag.reason, sag.steps, sag.low_nodes[0]) == ("range", 2, "740")
    assert (collapse.reason, collapse.steps) == ("diverged", 1)
    assert texts[0].endswith("beyond the DERs' reactive range.")
    assert texts[1].startswith("For 1 step the power flow has no solution")
