"""The controllers that can be compared. Each is declared once, as a row of `COMPARED`."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from equivar.control import ieee1547
from equivar.control.der import Der, Ratings
from equivar.control.fleet import Fleet, droop_curves
from equivar.control.inverter import AS_IS
from equivar.errors import InputError, listing, suggestion
from equivar.export.settings import rated
from equivar.progress import Progress, quiet
from equivar.study.as_is import IDLE_BASELINE, OWN_BASELINE
from equivar.study.certify import at_stable_step
from equivar.study.model import Study
from equivar.study.spec import CLOSED_LOOP, Method
from equivar_trainer.comparison.tuned import Search

OWN_CONTROLS = "invcontrol"
"""The name that release 0.2 has for `as-is`, on a model with InvControls."""
BUNDLE = "bundle"
TUNED, BOTH = TUNING = "tuned", "closed-loop-tuned"
LEAST, FAIR = VARIANTS = "closed-loop-least", "closed-loop-fair"
_LONGEST_NAME = 60
"""It has to fit a table's row and a chart's legend."""
_STANDARD_EPSILON = ieee1547.epsilon_for(ieee1547.DEFAULT_RESPONSE_S)


Value = TypeVar("Value")


class Controller(NamedTuple):
    title: str
    phrase: str
    """As it reads inside a sentence, in the singular."""
    colour: str
    meaning: str
    make: Callable[[Study, Progress], Fleet] | None = None
    """None for the OPF, and for those made out of the model's own DERs or of what is given."""
    is_default: Callable[[Study], bool] = lambda study: False
    is_trained: bool = False
    """Whether the options of `train` change it."""


def _always(study: Study) -> bool:
    return True


def _if_tuned(study: Study) -> bool:
    return bool(study.spec.training.tune)


def _ieee1547_default(study: Study, progress: Progress) -> Fleet:
    return Fleet(study.ders, tuple(map(ieee1547.default_curve, study.ders)), _STANDARD_EPSILON)


def code_fleet(name: str, study: Study, progress: Progress = quiet) -> Fleet:
    """A grid code's Volt/Var curve for every DER, and its Volt/Watt curve where `curtail` is."""
    code, ders = ieee1547.GRID_CODES[name], sized_ders(study)
    caps = [code.watt_curve(der.p_peak_kw or 0) for der in ders if der.curtail]
    epsilon, cap_epsilon = map(ieee1547.epsilon_for, (code.response_s, code.watt_response_s))
    fleet = Fleet.of_channels(study.ders, [*map(code.curve, ders), *caps], epsilon)
    return replace(fleet, watt_epsilon=cap_epsilon) if caps else fleet


def _droop(study: Study, progress: Progress) -> Fleet:
    curves, watt_curves = droop_curves(sized_ders(study), study.der_bands)
    return at_stable_step(study, Fleet(study.ders, curves, 1.0, watt_curves))


def _optimised(study: Study, progress: Progress) -> Fleet:
    from equivar_trainer.methods.breakpoints import fit_ieee1547  # fixed curves need no torch

    return fit_ieee1547(study, progress)


def _trained(method: Method, study: Study, progress: Progress) -> Fleet:
    from equivar_trainer.training import train

    return train(study, method, tune=(), progress=progress).fleet(study)


COMPARED = {
    "none": Controller(
        IDLE_BASELINE.title,
        "no control",
        "#8a919c",
        "Every DER gives no reactive power.",
        make=lambda study, _: Fleet.uncontrolled(study.ders),
        is_default=_always,
    ),
    AS_IS: Controller(
        OWN_BASELINE.title,
        "the model's own control",
        "#8c564b",
        "The power factors, kvar settings and InvControls that the feeder's model gives its own "
        "units, within the model's ratings. Any other DER gives no reactive power.",
    ),
    TUNED: Controller(
        "Tuned controls alone",
        "tuning alone",
        "#12a5b0",
        "The DERs stay as they are, and the regulators and capacitors get the settings that a "
        "search finds for that.",
        is_default=_if_tuned,
    ),
    "ieee1547": Controller(
        "IEEE 1547 default",
        "the IEEE 1547 default",
        "#cc79a7",
        "The standard's category B curve: idle from 0.98 to 1.02 p.u., at the DER's q limits by "
        "0.92 and 1.08 p.u., with a response time of 5 s.",
        make=_ieee1547_default,
        is_default=_always,
    ),
    "ieee1547-pair": Controller(
        "IEEE 1547 pair",
        "the IEEE 1547 default pair",
        "#9c2f6f",
        "The category B Volt/Var curve, to ±44 % of the nameplate kVA in 5 s, and Volt/Watt from "
        "full power at 1.06 p.u. to none at 1.10, in 10 s.",
        make=partial(code_fleet, "ieee1547-pair"),
        is_default=lambda study: any(der.curtail for der in study.ders),
    ),
    "hawaii-14h": Controller(
        "Hawaii Rule 14H",
        "the Hawaii Rule 14H pair",
        "#7a7a1f",
        "Idle from 0.97 to 1.03 p.u., ±44 % of the nameplate kVA by 0.94 and 1.06, and Volt/Watt "
        "from full power at 1.06 p.u. to none at 1.10. The response times are IEEE 1547's.",
        make=partial(code_fleet, "hawaii-14h"),
    ),
    "as4777-a": Controller(
        "AS/NZS 4777.2 A",
        "the AS/NZS 4777.2 pair",
        "#444b57",
        "Australia A, with 230 V as 1 p.u.: idle from 220 to 240 V, +44 % of the nameplate kVA by "
        "207 V and −60 % by 258 V, and Volt/Watt from full power at 253 V to 20 % at 260 V. The "
        "response times are IEEE 1547's.",
        make=partial(code_fleet, "as4777-a"),
    ),
    "droop": Controller(
        "Straight droop",
        "the straight droop",
        "#e69f00",
        "One straight line, from full injection at the bottom of the band to full absorption at "
        "the top. Where a DER may be curtailed, its power falls to 0 over the top 0.01 p.u.",
        make=_droop,
        is_default=_always,
    ),
    "ieee1547-optimised": Controller(
        "IEEE 1547 optimised",
        "the optimised IEEE 1547 setting",
        "#7b52ab",
        "Four points per DER, inside the ranges that the standard allows, tuned to this feeder.",
        make=_optimised,
        is_default=_always,
    ),
    "paper": Controller(
        "Paper fit",
        "the paper fit",
        "#56b4e9",
        "A learned curve per DER that passes as near as it can to that DER's OPF setpoints, as in "
        "the paper by Cavraro and others.",
        make=partial(_trained, "paper"),
        is_default=_always,
        is_trained=True,
    ),
    LEAST: Controller(
        "Closed-loop, no fairness",
        "the closed-loop fit without fairness",
        "#17a2b8",
        "The closed-loop fit for the least curtailment in all, whoever bears it.",
        is_trained=True,
    ),
    FAIR: Controller(
        "Closed-loop, fair",
        "the fair closed-loop fit",
        "#5c4fd6",
        "The closed-loop fit with the fairness given to this comparison, which also weighs the "
        "largest share that any one DER loses.",
        is_trained=True,
    ),
    CLOSED_LOOP: Controller(
        "Closed-loop fit",
        "the closed-loop fit",
        "#0b63b6",
        "A learned curve per DER, trained on the voltages and loss at which the whole fleet "
        "comes to rest.",
        make=partial(_trained, CLOSED_LOOP),
        is_default=_always,
        is_trained=True,
    ),
    BOTH: Controller(
        "Closed-loop fit, tuned",
        "the tuned closed-loop fit",
        "#0b2f6b",
        "Learned curves, with settings of the regulators and capacitors that are fitted together "
        "with them.",
        make=Search().with_curves,
        is_default=_if_tuned,
        is_trained=True,
    ),
    BUNDLE: Controller(
        "Given bundle",
        "the given bundle",
        "#0b63b6",
        "The curves passed with --models.",
        is_trained=True,
    ),
    "opf": Controller(
        "Central OPF",
        "the central OPF",
        "#00875f",
        "Optimal power flow: one computer knows every load and sets every DER, and any live "
        "regulator or capacitor, for the least loss and curtailment inside the band. It is the "
        "yardstick for the others, which need no communication.",
        is_default=_always,
    ),
}
"""By name, in the order that they run. The last local one is the subject of the verdict."""

SELECTABLE = tuple(
    name for name, each in COMPARED.items() if each.make or name in (AS_IS, TUNED, "opf")
)
"""Those that can be asked for by name."""
CONTROLLERS = tuple(name for name, each in COMPARED.items() if each.is_default is _always)
"""Those that every study is compared under by default."""


def described(name: str) -> Controller:
    """One of Equivar's controllers, or else a user's, which goes by its own name."""
    meaning = "A controller that was given for this comparison, and is not one of Equivar's."
    return COMPARED.get(name) or Controller(name, f'the controller "{name}"', "#d55e00", meaning)


class WithOldName(Mapping[str, Value]):
    """By controller. `invcontrol` finds `as-is`, but is not listed beside it."""

    def __init__(self, by_name: Mapping[str, Value]) -> None:
        self._by_name = by_name

    def __getitem__(self, name: str) -> Value:
        return self._by_name[AS_IS if name == OWN_CONTROLS else name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)


def all_names(by_name: Mapping[str, Value]) -> list[tuple[str, Value]]:
    """Its items, and then that under the old name, which programs may read in the JSON."""
    return [(name, by_name[name]) for name in (*by_name, OWN_CONTROLS) if name in by_name]


def default_controllers(study: Study) -> tuple[str, ...]:
    return tuple(name for name, each in COMPARED.items() if each.is_default(study))


def known_controllers(names: Iterable[str], also: Sequence[str] = ()) -> tuple[str, ...]:
    """`names` once each, in the order of `also` and then `SELECTABLE`."""
    known = *also, *SELECTABLE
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
    if name in (*COMPARED, OWN_CONTROLS):
        raise InputError(
            f'"{name}" is the name of one of Equivar\'s controllers. Give yours another, as in '
            f"--controller my-{name}=…"
        )


def without_events(study: Study) -> tuple[Study, tuple[str, ...]]:
    """The study on its profiles alone, which is all that the OPF sees, and a note if it differs."""
    if not study.spec.event:
        return study, ()
    note = "The study's events are left out, so that every controller meets the same conditions."
    return study.with_spec(event=()), (note,)


def make_fleet(name: str, study: Study, progress: Progress = quiet) -> Fleet:
    """The curves and ε of a controller other than the OPF, fitted now if they need fitting."""
    if (make := described(name).make) is None:
        raise InputError(f'"{name}" is no controller that can be made from a study alone.')
    return make(study, progress)


def code_notes(name: str, study: Study) -> list[str]:
    """Says where a grid code runs without its Volt/Watt half. Empty for other controllers."""
    uncapped = [der.id for der in study.ders if not der.curtail]
    if name not in ieee1547.GRID_CODES or not uncapped:
        return []
    return [f"{name}: no Volt/Watt curve runs at {listing(uncapped)}, for want of curtail = true."]


def sized_ders(study: Study) -> list[Der]:
    """Each with the most that it ever makes as its peak, where a Volt/Watt curve has to start."""
    ders = rated(study).ders
    peaks_kw = np.minimum([der.p_peak_kw or 0 for der in ders], Ratings.of(ders).s_kva)
    return [
        replace(der, p_peak_kw=kw) for der, kw in zip(study.ders, peaks_kw.tolist(), strict=True)
    ]
