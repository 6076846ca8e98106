"""One inverter on a 0.4 kV line from a stiff source, in Equivar and in OpenDER."""

from dataclasses import replace

import numpy as np
import tomli_w
from opender import DER_PV, DERCommonFileFormat

from equivar import load_study


def one_inverter(folder, source_pu, line_ohm, *, sun_kw=(100, 100), load_kw=1, tables=None, **der):
    """A study with a minute for each of `sun_kw`. `load_kw` is one value, or one for each."""
    feeder = {
        "source": [{"bus": "grid", "kv": 0.4, "v_pu": source_pu}],
        "line": [{"from": "grid", "to": "end", "r_ohm": line_ohm.real, "x_ohm": line_ohm.imag}],
        "load": [{"bus": "end", "p_kw": 1, "q_kvar": 0}],
    }
    study = {
        "feeder": {"source": "feeder.toml"},
        "profiles": {"train": "day.csv", "run": "day.csv"},
        "der": [{"id": "pv", "bus": "end", "p_peak_kw": 100, **der}],
    }
    steps = enumerate(zip(*np.broadcast_arrays(sun_kw, load_kw), strict=True))
    rows = [f"2025-06-21 12:{minute:02},{sun},{load}" for minute, (sun, load) in steps]
    (folder / "day.csv").write_text("\n".join(["time,pv:pv:kw,load:end:kw", *rows]))
    (folder / "feeder.toml").write_text(tomli_w.dumps(feeder))
    (folder / "study.toml").write_text(tomli_w.dumps(study | (tables or {})))
    return load_study(folder / "study.toml")


def oversized(folder):
    """100 kW of sun and then 50, through 90 kVA with active priority."""
    return one_inverter(folder, 1.0, 0.05 + 0.05j, sun_kw=(100, 50), s_kva=90, q_max_kvar=40)


def opender_in_closed_loop(study, path, ticks):
    """[ticks, 2] the p and q of the inverter in an `ieee1547` file, in the study's first step."""
    plant, scenario = study.plant(), study.run[:1]
    inverter = DER_PV(DERCommonFileFormat(as_file_path=path))
    inverter.update_der_input(p_dc_kw=float(scenario.der_kw[0, 0]), f=60)
    powers = [(0.0, 0.0)]
    for _ in range(ticks):
        p_kw, q_kvar = np.reshape(powers[-1], (2, 1, 1))
        solved = plant.solve(replace(scenario, der_kw=p_kw), q_kvar)
        inverter.update_der_input(v_pu=float(solved.der_v_pu[0, 0]))
        inverter.run()
        powers.append((inverter.p_out_kw, inverter.q_out_kvar))
    return np.array(powers[1:])
