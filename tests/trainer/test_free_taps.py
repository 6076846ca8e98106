"""The OPF that sets taps and capacitors, against plain OpenDSS and against brute force."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

from equivar import load_study, simulate
from equivar.control.der import Ratings
from equivar.plant.opendss.plant import OpenDssPlant
from equivar_trainer.comparison.controllers import make_fleet
from equivar_trainer.comparison.reach import run_opf
from tests.feeder.opendss.judge import judge
from tests.feeder.opendss.plain import PlainOpenDss
from tests.feeder.opendss.test_results import FEEDERS, write_study

LINE = "r1=0.5 x1=0.8 r0=0.5 x0=0.8 c1=0 c0=0 units=km"
REGULATOR = """
New Transformer.Boost phases=3 buses=[Mid Head] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01
~ %loadloss=0.001
New RegControl.Boost transformer=Boost winding=2 vreg=120 band=2 ptratio=60
"""
NO_REGULATOR = f"New Line.Bypass bus1=Mid bus2=Head {LINE} length=0.01"


def capacitor(name, bus, kvar, steps=1):
    return f"""
New Capacitor.{name} bus1={bus} kv=12.47 numsteps={steps} kvar=[{f"{kvar} " * steps}]
New CapControl.{name} capacitor={name} element=Line.Out terminal=2 type=voltage ptratio=60
~ on=100 off=140
"""


def valley(
    folder, rows, equipment=REGULATOR, *, pu=1.0, km=(1, 6), kvar=200, controls="live", more=""
):
    """A made-up line, Sub - Mid - Head - End, with a DER at its end.

    Each row is an hour: the kW of the loads at Mid and at End, and of the DER.
    """
    steady = "kv=12.47 pf=0.9 vminpu=0.6 vmaxpu=1.4"
    (folder / "valley.dss").write_text(f"""
New Circuit.Valley basekv=12.47 pu={pu} bus1=Sub mvasc3=1e5 mvasc1=1e5
New Line.In bus1=Sub bus2=Mid {LINE} length={km[0]}
New Line.Out bus1=Head bus2=End {LINE} length={km[1]}
New Load.Mid bus1=Mid kw=100 {steady}
New Load.End bus1=End kw=1000 {steady}
{equipment}
Set VoltageBases=[12.47]
CalcVoltageBases
""")
    lines = [f"2025-06-21 {n:02}:00,{mid},{end},{sun}" for n, (mid, end, sun) in enumerate(rows)]
    (folder / "day.csv").write_text("\n".join(["time,load:mid:kw,load:end:kw,pv:roof:kw", *lines]))
    (folder / "study.toml").write_text(f"""
[feeder]
source = "valley.dss"
controls = "{controls}"
[limits]
v_min_pu = 0.95
v_max_pu = 1.05
[profiles]
train = "day.csv"
run = "day.csv"
[[der]]
id = "roof"
bus = "end"
q_max_kvar = {kvar}
{more}
""")
    return load_study(folder / "study.toml")


DAY = [(100, 2200, 0), (100, 300, 0), (100, 200, 3000), (900, 1200, 500)]
BANKS = REGULATOR + capacitor("a", "End", 250, steps=2) + capacitor("b", "Head", 400)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return valley(tmp_path_factory.mktemp("valley"), DAY, BANKS)


@pytest.fixture(scope="module")
def run(study):
    return run_opf(study, keep_setpoints=True)


def test_plain_opendss_finds_the_same_at_its_setpoints(study, run):
    found = judge(study, study.files[0], run)
    assert np.abs(run.taps[:, 0] - run.taps[:, 0].round()).max() > 0.1
    assert len(np.unique(run.taps[:, 1:], axis=0)) > 2
    assert found.violation_steps == run.violation_steps == 0
    assert_allclose([found.lowest_pu, found.highest_pu], [run.lowest_pu, run.highest_pu], atol=1e-6)
    assert found.loss_kwh == pytest.approx(run.loss_kwh, rel=1e-4)


@pytest.mark.parametrize("step", [0, 2], ids=["peak", "export"])
def test_brute_force_in_plain_opendss_comes_near_and_does_no_better(study, run, step):
    plain, (mid_kw, end_kw, sun_kw) = PlainOpenDss(study.files[0], hold=False), DAY[step]
    plain.do("Set miniterations=2 tolerance=1e-8")
    plain.scale_loads({"mid": mid_kw / 100, "end": end_kw / 1000})
    plain.add_generator("roof", "bus1=End kv=12.47")
    losses_kw = []
    for taps in product(range(-16, 17), range(3), range(2)):
        plain.hold_taps(taps)
        for q_kvar in range(-200, 201, 100):
            plain.inject("roof", sun_kw, q_kvar)
            v_pu, loss_kw = plain.solve(["mid.1", "head.1", "end.1"])
            losses_kw += [loss_kw] if np.abs(v_pu - 1).max() <= 0.05 else []
    # One tap is 0.625 % of the voltage, and so 1.25 % of the loss.
    assert run.loss_kw[step] <= min(losses_kw) < 1.025 * run.loss_kw[step]


def test_regulators_that_share_a_loop_end_where_a_general_solver_does_on_plain_opendss(tmp_path):
    """Unequal taps drive a current round the loop, which loses far more than the light load."""
    second = REGULATOR.replace("Boost", "Twin").replace("Head", "Side")
    loop = f"{REGULATOR}{second}New Line.Back bus1=Side bus2=End {LINE} length=3"
    loads_kw = [300, 4000]
    study = valley(tmp_path, [(100, end_kw, 0) for end_kw in loads_kw], loop)
    run, plain = run_opf(study), PlainOpenDss(study.files[0], hold=False)
    plain.do("Set miniterations=2 tolerance=1e-10")
    plain.add_generator("roof", "bus1=End kv=12.47")

    def solved(x):
        plain.hold_taps(x[:2])
        plain.inject("roof", 0, 100 * x[2])
        return plain.solve(["head.1", "side.1", "end.1"])

    for end_kw, loss_kw in zip(loads_kw, run.loss_kw, strict=True):
        plain.scale_loads({"end": end_kw / 1000})
        peer = minimize(
            lambda x: solved(x)[1],
            np.zeros(3),
            method="SLSQP",
            jac="3-point",
            bounds=[(-16, 16), (-16, 16), (-2, 2)],
            constraints={"type": "ineq", "fun": lambda x: 5 - 100 * np.abs(solved(x)[0] - 1)},
            options={"finite_diff_rel_step": 1e-3, "ftol": 1e-8},
        )
        assert loss_kw == pytest.approx(peer.fun, rel=1e-3)


def test_no_controller_does_better_and_nor_does_the_opf_that_leaves_the_taps_alone(study, run):
    left_alone = run_opf(study, set_taps=False)
    assert left_alone.tap_operations > 0 and not left_alone.free_taps
    for other in left_alone, simulate(study), simulate(study, make_fleet("droop", study)):
        assert (other.violating | (other.loss_kw > run.loss_kw)).all()
        assert not other.violating.all()


def test_its_moves_are_no_operations_and_draw_no_warning(tmp_path):
    run = run_opf(valley(tmp_path, [(100, 300, 0), *[(2500, 300, 0)] * 2], km=(5, 1)))
    assert_allclose(run.to_frame()["tap:regcontrol.boost"][1:], 16)
    assert run.metrics()["tap_operations"] is run.metrics()["capacitor_operations"] is None
    assert run.warnings == list(run.notes)


def test_the_engine_gives_the_same(study, run):
    on_engine = replace(study, feeder=replace(study.feeder, on_engine=True))
    assert isinstance(on_engine.plant(), OpenDssPlant)
    found = run_opf(on_engine)
    assert_array_equal(found.taps[:, 1:], run.taps[:, 1:])
    assert_allclose(found.taps[:, 0], run.taps[:, 0], atol=0.01)
    assert_allclose(found.loss_kw, run.loss_kw, rtol=1e-4)


def test_delays_locks_and_settings_do_not_bind_it(tmp_path, run):
    locked = '[[training.control]]\nname = "regcontrol.boost"\nlocked = true'
    timed = valley(tmp_path, DAY, BANKS, controls="timed", more=locked)
    assert_allclose(run_opf(timed.tuned({"regcontrol.boost": {"vreg": 115}})).taps, run.taps)


def test_capacitors_that_are_taken_in_groups_end_where_no_single_step_gains(study, monkeypatch):
    monkeypatch.setattr("equivar_trainer.opf.switching._MOST_COMBINATIONS", 2)
    run, plant = run_opf(study, keep_setpoints=True), study.plant()
    assert run.violation_steps == 0
    for column, position in (1, 0), (1, 1), (1, 2), (2, 0), (2, 1):
        taps = run.taps.copy()
        taps[:, column] = position
        other = plant.solve(replace(study.run[0 : len(DAY)], taps=taps), run.q_kvar)
        assert ((study.limits.excess_pu(other.v_pu) > 1e-5) | (other.loss_kw >= run.loss_kw)).all()


def test_a_tap_saves_the_power_that_would_be_curtailed_and_no_rating_is_passed(tmp_path):
    rated = 'p_peak_kw = 4000\ns_kva = 4000\npriority = "reactive"\ncurtail = true'
    study = valley(tmp_path, [(100, 200, 4000)] * 2, more=rated)
    run = run_opf(study, keep_setpoints=True)
    assert run.violation_steps == 0 and np.hypot(run.p_kw, run.q_kvar).max() <= 4000 + 1e-6
    assert run.curtailed_kwh < 1 and run_opf(study, set_taps=False).curtailed_kwh > 100


def test_a_hopeless_step_is_flagged_and_spoils_no_other(tmp_path, run):
    found = run_opf(valley(tmp_path, [DAY[0], (100, 9000, 0), DAY[1]], BANKS))
    assert found.violating.tolist() == [False, True, False]
    assert_allclose(found.loss_kw[::2], run.loss_kw[:2], rtol=1e-3)


def least_by_slsqp(study, step, starts):
    """The loss plus curtailment, in kW, of the best result that holds the band; or infinity."""
    plant, ratings, one = study.plant(), Ratings.of(study.ders), study.run[step : step + 1]
    ders, last = len(study.ders), plant.switchgear.last_tap
    span, (low, high) = np.r_[ratings.span_kvar, 2 * last], ratings.limits(one.der_kw[0])

    @cache
    def solved(*shares):
        q_kvar, taps = np.split((span * shares)[None], [ders], axis=1)
        p_kw = ratings.produced_kw(one.der_kw, q_kvar)
        found = plant.solve(replace(one, taps=taps, der_kw=p_kw), q_kvar)
        excess_pu = study.limits.node_excess_pu(found.v_pu[0], found.v_pu[0])[study.limits.judged]
        return found.loss_kw[0] + (one.der_kw - p_kw).sum(), -100 * excess_pu

    peers = [
        minimize(
            lambda shares: solved(*shares)[0],
            start / span,
            method="SLSQP",
            bounds=np.column_stack([np.r_[low, -last] / span, np.r_[high, last] / span]),
            constraints={"type": "ineq", "fun": lambda shares: solved(*shares)[1]},
            options={"eps": 1e-5, "ftol": 1e-7, "maxiter": 40},
        )
        for start in starts
    ]
    return min((peer.fun for peer in peers if solved(*peer.x)[1].min() > -1e-3), default=np.inf)


@pytest.mark.long
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("feeder", ["ieee34", "ieee123", "solar123"])
def test_on_real_feeders_neither_slsqp_nor_a_curve_does_better(reference_data, feeder, tmp_path):
    """Every half hour of the day for SLSQP, from idle and from the OPF's own answer."""
    master, options, solar_scale, *_ = FEEDERS[feeder]
    study = write_study(reference_data / "opendss" / master, options, tmp_path, solar_scale)
    run, steps = run_opf(study, keep_setpoints=True), np.arange(0, 1440, 30)
    ours_kw, setpoints = run.loss_kw + run.curtailed_kw, np.hstack([run.q_kvar, run.taps])
    peer_kw = np.array([least_by_slsqp(study, n, [setpoints[n], 0 * setpoints[n]]) for n in steps])
    gap = (ours_kw[steps] / peer_kw - 1).max()
    print(f"\n{feeder}: {run}, at most {gap:.3%} above SLSQP")
    assert np.isfinite(peer_kw).tolist() == (~run.violating[steps]).tolist() and gap < 1e-3
    for name in "none", "ieee1547", "droop":
        other = simulate(study, None if name == "none" else make_fleet(name, study))
        held = ~other.violating
        assert not run.violating[held].any()
        assert (ours_kw < 1.001 * (other.loss_kw + other.curtailed_kw))[held].all()
