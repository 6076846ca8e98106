"""The controllers that can be compared, and how each is made and run."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from equivar.control import ieee1547
from equivar.control.curves import Curve
from equivar.control.droop import droop_curves
from equivar.control.fleet import Fleet
from equivar.control.grid_codes import GRID_CODES
from equivar.control.ratings import Ratings
from equivar.errors import CertificateError, InputError, suggestion
from equivar.plant.base import chunks
from equivar.progress import Progress, quiet
from equivar.simulation.results import Run, StepEnds, Tally
from equivar.study.certify import certify_curves
from equivar.study.model import Study
from equivar.study.spec import Method
from equivar_trainer.comparison.baselines import code_fleet, sized_ders
from equivar_trainer.comparison.fairness import VARIANTS
from equivar_trainer.opf import solve_opf

CONTROLLERS = ("none", "ieee1547", "droop", "ieee1547-optimised", "paper", "closed-loop", "opf")
"""Those that are compared by default."""
ALL_CONTROLLERS = (*CONTROLLERS[:2], *GRID_CODES, *CONTROLLERS[2:])
OWN_CONTROLS = "invcontrol"
"""A further controller, on OpenDSS models that have Volt/Var InvControls."""
BUNDLE = "bundle"
"""The name of a bundle that neither training method made."""
_LONGEST_NAME = 60
"""It has to fit a table's row and a chart's legend."""
_STANDARD_EPSILON = ieee1547.epsilon_for(ieee1547.DEFAULT_RESPONSE_S)


def default_controllers(study: Study) -> tuple[str, ...]:
    """`CONTROLLERS`, and IEEE 1547's pair of curves if any DER has `curtail`."""
    pair = ["ieee1547-pair"] if any(der.curtail for der in study.ders) else []
    return known_controllers([*CONTROLLERS, *pair])


def known_controllers(names: Iterable[str], also: Sequence[str] = ()) -> tuple[str, ...]:
    """`names` once each, in the order of `also` and then `ALL_CONTROLLERS`."""
    known = *also, *ALL_CONTROLLERS
    wanted = [name.lower().replace("optimized", "optimised") for name in names]
    for name in wanted:
        if name not in known:
            raise InputError(
                f'there is no controller "{name}".{suggestion(name, known)} '
                f"The controllers are {', '.join(known)}."
            )
    return tuple(name for name in known if name in wanted)


def check_user_name(name: str) -> None:
    """A user's controller can have any short name on one line, other than one of Equivar's."""
    if not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise InputError(f"a controller's name must be text on one line, not {name!r:.80}.")
    if len(name) > _LONGEST_NAME:
        raise InputError(f'the name "{name[:_LONGEST_NAME]}…" is over {_LONGEST_NAME} characters.')
    if name in (*ALL_CONTROLLERS, *VARIANTS, OWN_CONTROLS, BUNDLE):
        raise InputError(
            f'"{name}" is the name of one of Equivar\'s controllers. Give yours another, as in '
            f"--controller my-{name}=…"
        )


def without_events(study: Study) -> tuple[Study, tuple[str, ...]]:
    """The study on its profiles alone, which is all that the OPF sees, and a note if it differs."""
    if not study.spec.event:
        return study, ()
    note = "The study's events are left out, so that every controller meets the same conditions."
    return replace(study, spec=study.spec.model_copy(update={"event": ()})), (note,)


def make_fleet(name: str, study: Study, progress: Progress = quiet) -> Fleet:
    """The curves and ε of a controller other than the OPF, fitted now if they need fitting."""
    if name == "none":
        return Fleet.uncontrolled(study.ders)
    if name == "ieee1547":
        return Fleet(study.ders, tuple(map(ieee1547.default_curve, study.ders)), _STANDARD_EPSILON)
    if name in GRID_CODES:
        return code_fleet(name, study)
    if name == "droop":
        return stable_fleet(study, *droop_curves(sized_ders(study), study.band))

    # These load torch, which the fixed curves above can do without.
    from equivar_trainer.breakpoints import fit_ieee1547
    from equivar_trainer.training import train

    if name == "ieee1547-optimised":
        return fit_ieee1547(study, progress)
    method: Method = "paper" if name == "paper" else "closed-loop"
    return train(study, method, progress=progress).fleet(study)


def stable_fleet(
    study: Study, curves: Sequence[Curve], watt_curves: Sequence[Curve | None] = ()
) -> Fleet:
    """Given curves at a certified ε, or at the standard's if none can be certified."""
    try:
        epsilon = certify_curves(study, curves, watt_curves=watt_curves).epsilon
    except CertificateError:
        epsilon = _STANDARD_EPSILON
    return Fleet(study.ders, tuple(curves), epsilon, tuple(watt_curves))


def run_opf(study: Study, *, keep_setpoints: bool = False, progress: Progress = quiet) -> Run:
    """The run profile with a central OPF setting every DER at every step."""
    plant, ratings, total = study.plant(), Ratings.of(study.ders), len(study.run)
    tally = Tally(study, plant.nodes, keep_setpoints)
    for steps in chunks(total, max(len(plant.nodes) * len(study.ders), 4000)):
        progress("Solving", steps.start, total)
        scenarios = study.run[steps]
        opf = solve_opf(plant, scenarios, ratings, study.band)
        assert opf.p_kw is not None
        ends = StepEnds(
            opf.solutions,
            opf.q_kvar,
            settle_rounds=np.zeros(len(scenarios), dtype=np.int64),
            oscillating=np.zeros_like(opf.q_kvar, dtype=bool),
            plant=plant,
            scenarios=replace(scenarios, der_kw=opf.p_kw),
            available_kw=scenarios.der_kw,
        )
        tally.add(ends)
    progress("Solving", total, total)
    return tally.finish()
