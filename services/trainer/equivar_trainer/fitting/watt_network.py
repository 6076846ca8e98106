"""The Volt/Watt curves that a closed-loop fit starts from."""

import numpy as np

from equivar.control.ratings import Ratings
from equivar.study.model import Study
from equivar_trainer.channels import watt_ratings
from equivar_trainer.fitting.network import MonotoneNetwork
from equivar_trainer.fitting.slopes import pair_slope_caps
from equivar_trainer.opf import Opf
from equivar_trainer.scenarios import TrainingSet

_CURTAILED_SHARE = 1e-4
"""Of a DER's peak. The OPF curtails less than this only by rounding."""
_FADES_PER_BAND = 100
"""Outside its first fall a curve flattens over this share of the band, as any fall there costs."""
_ROOM = 1.25
"""The first fall is this much wider than the slope cap asks, so that the fit can steepen it."""


def watt_network(study: Study, base: TrainingSet, opf: Opf, neurons: int) -> MonotoneNetwork:
    """Each starts to fall near the voltage at which the OPF curtails its DER, or at the band's top.

    Every curve reaches 0, so that it also answers more sun than it was trained on.
    """
    band, ratings, caps = study.band, Ratings.of(study.ders), pair_slope_caps(study)[1]
    watts = watt_ratings(study)
    width_pu, band_pu = _ROOM * watts.span_kvar / caps, band.v_max_pu - band.v_min_pu
    bias_pu = study.spec.uncertainty.meter_bias_pu if study.spec.uncertainty else 0.0
    first_pu = np.minimum(band.v_max_pu - band_pu / 2, band.v_max_pu - width_pu)
    layout = watts, first_pu, band.v_max_pu + bias_pu + width_pu, caps
    network = MonotoneNetwork(*layout, neurons=neurons, sharpness=1.0, full_range=True)

    assert opf.p_kw is not None
    starts_pu = np.full(len(caps), band.v_max_pu - bias_pu)
    for n, der in enumerate(np.flatnonzero(ratings.curtails)):
        top_kw, p_kw = watts.span_kvar[n], opf.p_kw[:, der]
        curtailed = base.scenarios.der_kw[:, der] - p_kw > _CURTAILED_SHARE * top_kw
        if (rows := curtailed & opf.solutions.converged).any():
            each_pu = opf.solutions.der_v_pu[rows, der] - width_pu[n] * (1 - p_kw[rows] / top_kw)
            starts_pu[n] = np.clip(np.median(each_pu) - bias_pu, first_pu[n], band.v_max_pu)
    network.favour(starts_pu, starts_pu + width_pu, band_pu / _FADES_PER_BAND)
    return network
