"""A small synthetic feeder whose regulator is set too high and too tight for its solar."""

import numpy as np

from equivar import load_study

MODEL = """\
New Circuit.c basekv=12.47 bus1=head mvasc3=200 mvasc1=200
New Line.a bus1=head bus2=near r1=0.35 x1=0.55 r0=0.7 x0=1.6 length=4
New Transformer.ta phases=1 buses=[near.1 mid.1] kvs=[7.2 7.2] kvas=[3000 3000] xhl=0.1
New Transformer.tb like=ta buses=[near.2 mid.2]
New Transformer.tc like=ta buses=[near.3 mid.3]
New RegControl.a transformer=ta winding=2 vreg=124 band=1.5 ptratio=60 ctprim=300 r=1 x=1 delay=30
New RegControl.b like=a transformer=tb r=2
New RegControl.c like=a transformer=tc
New Line.b bus1=mid bus2=far r1=0.35 x1=0.55 r0=0.7 x0=1.6 length=4
New Load.town bus1=far kv=12.47 kw=2000 kvar=600 vminpu=0.7
New Capacitor.k bus1=far kv=12.47 kvar=300
New CapControl.k capacitor=k element=line.b type=kvar onsetting=900 offsetting=400
Set VoltageBases=[12.47]
CalcVoltageBases
"""
STUDY = """\
der = [{{ id = "sun", bus = "far", q_max_kvar = 100, p_peak_kw = 5000 }}]
feeder = {{ source = "model.dss", controls = "{controls}" }}
profiles = {{ train = "day.csv", run = "other.csv" }}
uncertainty = {{ meter_bias_pu = 0.002, source_pu = 0.002 }}

[training]
method = "paper"
{training}
"""
BOTH = 'tune = ["regulators", "capacitors"]\n'


def tunable_study(folder, training=BOTH, edits="", controls="live", run_seed=1):
    """48 half hours under broken cloud, and as many others to run."""
    folder.mkdir(exist_ok=True)
    hours = np.arange(48) / 2
    times = np.datetime64("2025-06-21T00:00") + 30 * np.arange(48)
    for name, seed in ("day", 0), ("other", run_seed):
        rng = np.random.default_rng(seed)
        sun_kw = 5000 * np.sin((hours - 6) / 12 * np.pi).clip(0) * rng.choice([0.3, 1], 48)
        load_kw = 1300 + 700 * np.cos((hours - 19) / 12 * np.pi) + rng.uniform(-200, 200, 48)
        rows = [f"{t},{s:.0f},{kw:.0f}\n" for t, s, kw in zip(times, sun_kw, load_kw, strict=True)]
        (folder / f"{name}.csv").write_text("".join(["time,pv:sun:kw,load:far:kw\n", *rows]))
    (folder / "model.dss").write_text(MODEL + edits)
    (folder / "study.toml").write_text(STUDY.format(controls=controls, training=training))
    return load_study(folder)


def table(name, keys):
    return f'[[training.control]]\nname = "{name}"\n{keys}\n'
