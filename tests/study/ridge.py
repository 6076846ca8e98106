"""Two like lines in a row, with a load and a DER at the end, whose voltages have a closed form."""

import numpy as np

from equivar import load_study

R_PU = X_PU = 0.02
"""Of each line, on 1 MVA at 10 kV."""
LOADS_KW = (200, 1000, 1400, 1600)
"""One for each hour. `mid` stays above 0.96 p.u., and `end` is below 0.95 in the last two."""

_FEEDER = """
source = [{ bus = "head", kv = 10 }]
line = [
    { from = "head", to = "mid", r_ohm = 2, x_ohm = 2 },
    { from = "mid", to = "end", r_ohm = 2, x_ohm = 2 },
]
load = [{ bus = "end", p_kw = 1000 }]
"""
_STUDY = """
feeder = { source = "ridge.toml" }
profiles = { train = "day.csv", run = "day.csv" }
der = [{ id = "unit", bus = "end", q_max_kvar = 1500, p_peak_kw = 0 }]
[limits]
"""


def ridge(folder, limits=""):
    """The study, with that text under `[limits]`."""
    rows = "".join(f"2024-06-13 0{hour}:00,{kw},0\n" for hour, kw in enumerate(LOADS_KW))
    (folder / "day.csv").write_text(f"time,load:end:kw,pv:unit:kw\n{rows}")
    (folder / "ridge.toml").write_text(_FEEDER)
    (folder / "study.toml").write_text(_STUDY + limits)
    return load_study(folder)


def zone(bus, **limits):
    keys = "".join(f"{key} = {value}\n" for key, value in limits.items())
    return f'[[limits.zone]]\nbuses = ["{bus}"]\n{keys}'


def voltages_pu():
    """Of `mid` and of `end` in each hour, with the DER idle."""
    p_pu, z_pu = np.array(LOADS_KW) / 1000, 2 * complex(R_PU, X_PU)
    half = 0.5 - z_pu.real * p_pu
    end = np.sqrt(half + np.sqrt(half**2 - abs(z_pu) ** 2 * p_pu**2))
    return np.abs(end + z_pu / 2 * p_pu / end), end
