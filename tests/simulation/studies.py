import shutil
from dataclasses import replace

from equivar.feeder.balanced import BalancedFeeder
from equivar.plant.branch import line
from equivar.study.load import load_study
from equivar.study.spec import StudySpec
from tests.feeder.opendss.plain import HILLSIDE, HILLSIDE_STUDY


def amended(study, *events, seed=None, **emulation):
    """The study with these events and `[emulation]` keys."""
    spec = study.spec.model_dump(exclude_unset=True) | {"event": events, "emulation": emulation}
    spec["seed"] = study.spec.seed if seed is None else seed
    return replace(study, spec=StudySpec.model_validate(spec))


def with_tie(study, z_ohm=0.3 + 0.2j):
    """The built-in study with an open line "tie", and the name of a line that it can replace."""
    feeder: BalancedFeeder = study.feeder
    tie = replace(line("tie", "740", "722", z_ohm, 0, 4.8, 60), closed=False)
    spur = next(link.name for link in feeder.links if link.to_bus == "740")
    return replace(study, feeder=replace(feeder, branches=(*feeder.branches, tie))), spur


def hillside(folder):
    """A three-phase study with a live regulator and a live capacitor, saved in `folder`."""
    shutil.copy(HILLSIDE, folder)
    text = HILLSIDE_STUDY.read_text().replace("[feeder]", '[feeder]\ncontrols = "live"')
    (folder / "study.toml").write_text(text)
    return load_study(folder)
