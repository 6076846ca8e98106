"""What declares an export format, and writing its files."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from equivar.control.curves import PiecewiseCurve
from equivar.control.der import Der
from equivar.control.fleet import Fleet
from equivar.errors import InputError
from equivar.export import sheet
from equivar.export.confirmation import Confirmation
from equivar.export.settings import DEFAULT_REACTION_S, Settings, certified
from equivar.progress import Progress
from equivar.simulation.results import Run
from equivar.study.model import Study


@dataclass(frozen=True)
class Format:
    """Either `whole` writes one file, or `each` writes one for every DER, into a folder.

    Settings with tuned controls also get a `sheet` of those, whatever the format.
    """

    suffix: str
    rounded: Callable[[Der, PiecewiseCurve], PiecewiseCurve]
    whole: Callable[[Settings], str] | None = None
    each: Callable[[Settings, Der, PiecewiseCurve], str] | None = None
    rounded_watt: Callable[[Der, PiecewiseCurve], PiecewiseCurve] | None = None
    """None if the format cannot hold a Volt/Watt curve."""
    in_1547_ranges: bool = False
    """Whether it holds only four points, inside the ranges of IEEE 1547."""
    caveats: Callable[[Study], list[str]] | None = None
    """Of its own, where an inverter may not do what was simulated."""
    run_as: Callable[[Study], Study] = lambda study: study
    """A study as the format's own tool would run it, which the cost of an export is judged on."""
    confirm: Callable[[Study, Settings, str, Run, Progress], Confirmation] | None = None
    """Runs the text of `whole` in the tool that it is meant for, through the study's run.

    It is given the `Settings.run` that Equivar promises.
    """

    def settings(
        self, study: Study, reduced: Fleet, reaction_s: float = DEFAULT_REACTION_S
    ) -> Settings:
        """A fleet of breakpoints, rounded as this format writes it and then certified."""
        curves = cast(tuple[PiecewiseCurve, ...], reduced.curves)
        watt_curves = cast(tuple[PiecewiseCurve | None, ...], reduced.watt_curves)
        if watt_curves:
            if (rounded_watt := self.rounded_watt) is None:
                raise InputError("this format cannot hold the fleet's Volt/Watt curves.")
            pairs = zip(study.ders, watt_curves, strict=True)
            watt_curves = tuple(curve and rounded_watt(der, curve) for der, curve in pairs)
        written = list(map(self.rounded, study.ders, curves))
        return certified(study.tuned(reduced.tuning), written, reaction_s, watt_curves)

    def paths(self, study: Study, out: Path) -> list[Path]:
        return [out / f"{der.id}{self.suffix}" for der in study.ders] if self.each else [out]

    def sheet_path(self, out: Path) -> Path:
        return sheet.path_for(out, is_folder=self.each is not None)

    def write(self, settings: Settings, out: Path) -> list[Path]:
        """Any sheet comes last. That of an earlier export is replaced or removed."""
        texts = [self.whole(settings)] if self.whole else []
        texts += [self.each(settings, *one) for one in settings.inverters] if self.each else []
        files = dict(zip(self.paths(settings.study, out), texts, strict=True))
        if text := sheet.render(settings.study):
            files[self.sheet_path(out)] = text
        _write(files, self.sheet_path(out))
        return list(files)


def _write(files: Mapping[Path, str], sheet_path: Path) -> None:
    """No file is replaced until all are complete, and no old sheet outlasts its curves."""
    folder = next(iter(files)).resolve().parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".equivar-", dir=folder) as staging:
            for path, text in files.items():
                Path(staging, path.name).write_text(text, encoding="utf-8", newline="")
            if sheet.is_sheet(sheet_path):
                sheet_path.unlink()
            for path in files:
                Path(staging, path.name).replace(path.resolve())
    except OSError as error:
        raise InputError(f"{folder}: the export cannot be written: {error.strerror}.") from None
