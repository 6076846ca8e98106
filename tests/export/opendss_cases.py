"""Small made-up models, their exports, and plain OpenDSS's own run of them."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from equivar import Study, load_study, simulate
from equivar.control.curves import PiecewiseCurve
from equivar.control.fleet import Fleet
from equivar.export.formats import FORMATS
from equivar.export.settings import Settings, rated
from equivar.progress import quiet
from tests.feeder.opendss.plain import PlainOpenDss

OPENDSS = FORMATS["opendss"]
STREET = """
New Circuit.street basekv=11 pu=1.02 bus1=grid mvasc3=250 mvasc1=230
New LoadShape.use npts=8 interval=3 mult=[0.3 0.45 0.7 0.5 0.55 0.9 1 0.6]
New LoadShape.sky npts=8 interval=3 mult=[0 0.12 0.6 1 0.7 0.25 0.03 0]
New Line.out bus1=grid bus2=end r1=0.35 x1=0.45 r0=0.7 x0=1.3 length=6 units=km
New Load.shops bus1=end kv=11 kw=1200 kvar=450 daily=use vminpu=0.8 vmaxpu=1.2
"""
BASES = "Set VoltageBases=[11]\nCalcVoltageBases\n"
ROOF = "New PVSystem.unit bus1=end kv=11 pmpp=2000 kva=2200 daily=sky"
UNIT = 'id = "unit"\nbus = "end"\nq_max_kvar = 700\ns_kva = 2200'
OWN_SHAPES = 'train = "model"\nrun = "model"'


def regulator(name, into, out_of, more=""):
    return (
        f"New Transformer.{name} buses=[{into} {out_of}] kvs=[11 11] kvas=[9000 9000] xhl=0.1\n"
        f"New RegControl.{name} transformer={name} winding=2 ptratio=52.92 vreg=122 band=2 {more}\n"
    )


LDC = "ctprim=100 r=3.5 x=4.5"
REGULATED = STREET.replace("bus1=grid bus2", "bus1=head bus2") + regulator(
    "boost", "grid", "head", LDC
)


@dataclass
class Case:
    study: Study
    settings: Settings
    model: Path
    script: Path

    def promised(self):
        return simulate(
            OPENDSS.run_as(self.study), replace(self.settings.fleet, ders=self.study.ders)
        )

    def confirm(self, script=None):
        text, promised = (
            script or self.script.read_text(),
            self.settings.run(OPENDSS.run_as(self.study)),
        )
        return OPENDSS.confirm(self.study, self.settings, text, promised, quiet)

    def plain(self, *commands):
        plain = PlainOpenDss()
        plain.do(f'Redirect "{self.model}"', f'Redirect "{self.script}"', *commands)
        return plain

    def plain_loss_kwh(self, *commands, mode="daily"):
        """Through the first steps of the model's own shapes."""
        minutes = self.study.run.profiles.step_minutes
        plain = self.plain(*commands, f"Set mode={mode} stepsize={minutes}m number=1")
        return sum(plain.solve([])[1] for _ in range(len(self.study.run))) * minutes / 60


def exported(
    folder,
    model,
    der=UNIT,
    *,
    after="",
    profiles=OWN_SHAPES,
    controls="frozen",
    v_pu=(0.96, 1.06),
    tuning=None,
):
    """A droop across `v_pu` for the DERs, and a cap that falls near its top where they curtail."""
    (path := folder / "model.dss").write_text(f"{model}\n{BASES}{after}\n")
    (folder / "study.toml").write_text(
        f'[feeder]\nsource = "model.dss"\ncontrols = "{controls}"\n'
        f"[profiles]\n{profiles}\n[[der]]\n{der}\n"
    )
    study = load_study(folder)
    ders = rated(study).ders
    curves = [PiecewiseCurve(v_pu, [each.q_max_kvar, each.q_min_kvar]) for each in ders]
    top_pu = np.array([-0.04, -0.02]) + v_pu[-1]
    caps = [PiecewiseCurve(top_pu, [each.p_peak_kw, 0]) if each.curtail else None for each in ders]
    fleet = Fleet(ders, curves, 1.0, caps if any(caps) else (), tuning=tuning or {})
    settings = OPENDSS.settings(rated(study), fleet)
    script, *_ = OPENDSS.write(settings, folder / "curves.dss")
    return Case(study, settings, path, script)
