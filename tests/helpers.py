import json
import re
import subprocess
import sys
from importlib.resources import files

import numpy as np

from equivar import load_study
from equivar.bundle.store import make_bundle
from equivar.control.certificate import certify
from equivar.control.curves import BlendedCurve, Hats, PiecewiseCurve, TanhCurve
from equivar.study.certify import certify_curves

BUILTIN = files("equivar.study") / "builtin.toml"


def equivar(*arguments, **options):
    """Run the command as a user would."""
    command = [sys.executable, "-m", "equivar_cli", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def equivar_json(*arguments, **options):
    result = equivar(*arguments, "--json", **options)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def droop_bundle(study, gain=40.0, **certificate_options):
    """One tanh per DER, centred in the band."""
    centre = np.array([(study.band.v_min_pu + study.band.v_max_pu) / 2])
    curves = [
        TanhCurve(
            (der.q_max_kvar + der.q_min_kvar) / 2,
            np.array([(der.q_min_kvar - der.q_max_kvar) / 2]),
            centre,
            gain,
        )
        for der in study.ders
    ]
    slopes = np.array([curve.max_slope() for curve in curves])
    reactance = study.plant().linear_model().reactance
    return make_bundle(study, curves, certify(reactance, slopes, **certificate_options), "droop")


def two_input_bundle(study, gain=40.0):
    """As `droop_bundle` in the dark. In full sun the droop is half as steep and absorbs more."""
    droop, curves = droop_bundle(study, gain), []
    for der, dark in zip(study.ders, droop.curves, strict=True):
        half = dark.weights_kvar / 2
        sunny = TanhCurve(dark.offset_kvar + half[0] / 2, half, dark.centres_pu, gain)
        curves.append(BlendedCurve((dark, sunny), Hats(np.array([0.0, der.p_peak_kw or 800.0]))))
    return make_bundle(study, curves, droop.certificate, "droop")


def sunny_study(folder, der_keys="curtail = true", *, step_minutes=60, more=""):
    """The built-in study with 2.5 times the solar, and those keys on every DER."""

    def sunnier(match):
        kw = 2.5 * float(match[1])
        return f"p_peak_kw = {kw:g}\n{der_keys.format(kw=kw)}"

    text = re.sub(r"p_peak_kw = (\d+)", sunnier, BUILTIN.read_text())
    text = re.sub(r"\[uncertainty\]\n(.+\n)+", "", text)
    (folder / "study.toml").write_text(f"{text}\n[profiles]\nstep_minutes = {step_minutes}\n{more}")
    return load_study(folder)


def pair_bundle(study, gain=40.0, **certificate_options):
    """`droop_bundle`, with p falling to 0 across the top of the band where a DER has `curtail`."""
    curves, top_pu = droop_bundle(study, gain).curves, study.band.v_max_pu
    watt_curves = [
        PiecewiseCurve([top_pu - 0.015, top_pu], [der.p_peak_kw, 0]) if der.curtail else None
        for der in study.ders
    ]
    certificate = certify_curves(study, curves, watt_curves=watt_curves, **certificate_options)
    return make_bundle(study, curves, certificate, "droop", watt_curves=watt_curves)
