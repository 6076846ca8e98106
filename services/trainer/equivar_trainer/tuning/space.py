"""All that a search may move, as one point. At 0 the settings are as the model has them."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from equivar.arrays import Indices, Matrix, Vector
from equivar.control.panel import BANDS, DELAYS, Tuning
from equivar.study.controls import by_control
from equivar.study.model import Study
from equivar_trainer.tuning.settings import OFF, ON, PANEL_V, SET_POINTS, Setting, kept_apart

_USUAL_HEIGHTS = 0.5, 0.65, 0.8
"""Of a set point in the study's band."""
_USUAL_BANDS_V = 3.0, 4.5
_CAPACITOR_STARTS = 6


class Space:
    """A regulator's set point has a number to itself. Its other settings move with its bank's."""

    def __init__(self, study: Study) -> None:
        spec, self._band = study.spec.training, study.band
        tables = by_control(spec.control, study.panels, f'study "{study.name}"')
        together: dict[tuple[object, str], list[Setting]] = {}
        for panel in study.panels:
            table = tables.get(panel.name)
            if panel.device not in spec.tune or (table and table.locked):
                continue
            for key in panel.settings:
                bounds = table.bounds.get(key) if table else None
                if key in DELAYS and study.spec.feeder.controls != "timed" and not bounds:
                    continue
                by_bank = panel.device == "regulators" and key not in SET_POINTS
                owner = panel.buses if by_bank else panel.name
                together.setdefault((owner, key), []).append(Setting.of(panel, key, bounds))
        self._axes = list(together.values())

    def __len__(self) -> int:
        return len(self._axes)

    @property
    def bounds(self) -> Matrix:
        """[2, n] They take in 0, even where the model's own setting is outside its range."""
        least = [min(0, *(each.least - each.place for each in axis)) for axis in self._axes]
        most = [max(0, *(each.most - each.place for each in axis)) for axis in self._axes]
        return np.array([least, most])

    @property
    def groups(self) -> list[Indices]:
        """The numbers of each site, which takes a visit to change, and then each number alone."""
        sites = [axis[0].panel.buses for axis in self._axes]
        by_site = [np.flatnonzero([s == site for s in sites]) for site in dict.fromkeys(sites)]
        return [*by_site, *np.arange(len(self))[:, None]]

    def tuning(self, point: Vector) -> Tuning:
        """Only what differs from the model."""
        settings: dict[str, dict[str, Setting]] = {}
        values: dict[str, dict[str, float]] = {}
        for axis, move in zip(self._axes, point.tolist(), strict=True):
            for setting in axis:
                settings.setdefault(setting.panel.name, {})[setting.key] = setting
                values.setdefault(setting.panel.name, {})[setting.key] = setting.moved(move)
        found = {}
        for name, own in settings.items():
            new = kept_apart(own[ON], own[OFF], values[name]) if ON in own else values[name]
            if changed := {key: value for key, value in new.items() if value != own[key].old}:
                found[name] = changed
        return found

    def starts(self) -> list[Vector]:
        """The model's own settings, and then those that a planner would try first."""
        usual = product(_USUAL_HEIGHTS, _USUAL_BANDS_V, (False, True))
        plans: list[Callable[[Setting], float]] = [lambda setting: setting.place]
        plans += [partial(self._regulating, *choices) for choices in usual]
        plans += [partial(_switching, share) for share in np.linspace(0, 1, _CAPACITOR_STARTS)]
        moves = [
            [np.mean([plan(each) - each.place for each in axis]) for axis in self._axes]
            for plan in plans
        ]
        return list({point.tobytes(): point for point in np.clip(moves, *self.bounds)}.values())

    def _regulating(self, height: float, band_v: float, compensates: bool, of: Setting) -> float:
        """Its place, with every regulator set alike."""
        if of.panel.device != "regulators" or of.key in DELAYS:
            return of.place
        if of.key in BANDS:
            return of.scale.place(band_v * of.panel.nominal / PANEL_V)
        if of.key in SET_POINTS:
            v_pu = self._band.v_min_pu + height * (self._band.v_max_pu - self._band.v_min_pu)
            return of.scale.place(v_pu * of.panel.nominal)
        return of.place if compensates else 0.0


def _switching(share: float, of: Setting) -> float:
    """Its place, with every capacitor switching on at that share of its range."""
    return of.least + share * (of.most - of.least) if of.key == ON else of.place
