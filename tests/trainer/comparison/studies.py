"""Small studies whose outcome is known from how they are built."""

import json

import numpy as np

from tests.grid.test_controls import write_hillside

HOURS = 12
OUT_OF_REACH_KW, COLLAPSE_KW = 1500, 50_000
STUDY = """
name = {name}
[feeder]
source = "ieee37"
[limits]
v_min_pu = {v_min_pu}
[profiles]
train = "day.csv"
run = "day.csv"
[[der]]
id = "roof"
bus = "740"
q_max_kvar = 200
[[der]]
id = "barn"
bus = "736"
q_max_kvar = 100
"""


def write_study(folder, load_kw=None, name="small", v_min_pu=0.95, extra=""):
    """Hourly steps at nominal load, which is inside the band, but for `load_kw` at bus 740."""
    folder.mkdir(parents=True, exist_ok=True)
    rows = [
        f"2025-06-21 {hour:02}:00,{(load_kw or {}).get(hour, 85)},{100 * hour},0"
        for hour in range(HOURS)
    ]
    (folder / "day.csv").write_text("\n".join(["time,load:740:kw,pv:roof:kw,pv:barn:kw", *rows]))
    path = folder / "study.toml"
    text = STUDY.format(name=json.dumps(name), v_min_pu=v_min_pu) + extra
    path.write_text(text, encoding="utf-8")
    return path


def write_swaying_hillside(folder, extra="", script=("", "")):
    """A day on which the regulator moves. `script` is a text of the model, and one in its place."""
    folder.mkdir(parents=True, exist_ok=True)
    path, model = write_hillside(folder), folder / "hillside.dss"
    wave = np.sin(np.arange(24) / 3)
    rows = [
        f"2025-06-21 {n:02}:00,{900 - 800 * x:.0f},{50 + 50 * x:.0f}" for n, x in enumerate(wave)
    ]
    (folder / "day.csv").write_text("\n".join(["time,load:farm:kw,pv:farm:kw", *rows]))
    model.write_text(model.read_text().replace(*script))
    path.write_text(path.read_text() + extra)
    return path
