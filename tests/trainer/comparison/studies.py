"""Small studies whose outcome is known from how they are built."""

import json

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
