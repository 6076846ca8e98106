"""A day of OPFs on the linear model, beside the parametrised cvxpy problem that states them."""

from collections.abc import Iterator

from benchmarks.common import Row, agreement, best_time, faster
from equivar import load_study
from equivar.control.der import Ratings
from equivar_trainer.opf import solve_opf
from equivar_trainer.opf.reference import reference_opf


def rows() -> Iterator[Row]:
    study = load_study()
    plant = study.feeder.plant(study.ders, "linear")
    problem = plant, study.train[0:1440], Ratings.of(study.ders), study.band
    ours_s, ours = best_time(lambda: solve_opf(*problem), 10)
    theirs_s, theirs = best_time(lambda: reference_opf(*problem), 2)
    yield Row(
        "1,440 OPFs, ieee37",
        f"{1000 * ours_s:.3g} ms",
        f"parametrised cvxpy (Clarabel): {theirs_s:.3g} s",
        faster(ours_s, theirs_s),
        agreement(ours.q_kvar, theirs, 0.5, "kvar"),
    )
