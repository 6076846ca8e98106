"""Making, saving and loading bundles."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np

from equivar.bundle.manifest import (
    FORMAT,
    FORMAT_WITH_POWER,
    FORMAT_WITH_TUNING,
    FORMATS,
    MANIFEST_FILE,
    Manifest,
    curve_file,
    sha256,
)
from equivar.bundle.onnx_curve import parts_of, read_curves, to_onnx
from equivar.control import panel
from equivar.control.certificate import Certificate, certify, loop_matrix
from equivar.control.curves import BlendedCurve, Curve, PiecewiseCurve
from equivar.control.der import Der
from equivar.control.fleet import CERTIFIED_KEYS, Fleet
from equivar.errors import InputError, counted, listing
from equivar.files import decode
from equivar.schema import validate
from equivar.study.model import Study


@dataclass(frozen=True, eq=False)
class Bundle:
    """Curves with their certificate, as one ONNX file for each DER. Agents run these.

    One comes from `equivar_trainer.train`, `make_bundle` or `load_bundle`, and `simulate` takes it.

    Examples:
        >>> from equivar import load_bundle, load_study
        >>> bundle = load_bundle("models")
        >>> bundle
        <Bundle ...: ... curves for 5 DERs on ieee37, ε = ...>
        >>> bundle.fleet(load_study(), epsilon=0.05)
        <Fleet: 5 DERs, Volt/Var, ε = 0.05>
    """

    manifest: Manifest
    """Its id, and how, for which feeder and for which DERs it was made."""
    curves: tuple[Curve, ...]
    """In the order of `manifest.ders`."""
    files: Mapping[str, bytes]
    """The content of each curve file."""
    watt_curves: tuple[Curve | None, ...] = ()
    """As in a `Fleet`."""

    def __repr__(self) -> str:
        manifest = self.manifest
        return (
            f"<Bundle {manifest.id}: {manifest.method} curves for "
            f"{counted(len(manifest.ders), 'DER')} on {manifest.feeder}, "
            f"ε = {self.certificate.epsilon:.3g}>"
        )

    @property
    def certificate(self) -> Certificate:
        return self.manifest.certificate

    @property
    def inputs(self) -> tuple[str, ...]:
        """What the curves read: ("v",) or ("v", "p")."""
        curves = *self.curves, *self.watt_curves
        return ("v", "p") if any(isinstance(curve, BlendedCurve) for curve in curves) else ("v",)

    def fleet(self, study: Study, epsilon: float | None = None, *, force: bool = False) -> Fleet:
        """The curves on the study's DERs, with any settings of regulators and capacitors.

        Args:
            study: One with the feeder and the DERs that the bundle was made for.
            epsilon: The step size. Default: the certificate's.
            force: Allow a step size outside the certificate.

        Raises:
            InputError: If the study has another feeder or other DERs, or lacks a tuned control.
            CertificateError: If ε is not certified, unless forced.
        """
        manifest, origin = self.manifest, f"bundle {self.manifest.id}"
        if manifest.feeder_fingerprint != study.feeder.fingerprint:
            raise InputError(
                f'{origin}: it was trained for another feeder ("{manifest.feeder}" as it then '
                f'was) than that of study "{study.name}". Train it again.'
            )
        shared = attrgetter(*CERTIFIED_KEYS)
        trained, wanted = ({d.id: shared(d) for d in ders} for ders in (manifest.ders, study.ders))
        if odd := [name for name in wanted | trained if wanted.get(name) != trained.get(name)]:
            raise InputError(
                f'{origin}: DER {listing(odd)} is not in both it and study "{study.name}" with '
                "the same bus, ratings and priority. Train it again."
            )
        try:
            panel.check(study.panels, manifest.tuning)
        except InputError as error:
            place = f'{origin}, on study "{study.name}"'
            raise InputError(*(f"{place}: {cause}" for cause in error.problems)) from None
        epsilon = self.certificate.epsilon if epsilon is None else epsilon
        fleet = Fleet(manifest.ders, self.curves, epsilon, self.watt_curves, tuning=manifest.tuning)
        fleet = fleet.matched(study.ders)
        if not force:
            self.certificate.require(epsilon, origin)
            # A manifest can be edited, so the curves themselves have the last word.
            model = study.plant().linear_model()
            matrix = loop_matrix(model.reactance, model.dv_dp, fleet.curtailing)
            certify(matrix, fleet.all_slopes(), epsilon=epsilon).require(epsilon, origin)
        return fleet

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the bundle whole or not at all. Replaces an older bundle, and nothing else.

        Raises:
            InputError: If `folder` holds other files, or cannot be written.
        """
        target = check_destination(folder)
        manifest = self.manifest.model_dump_json(indent=2).encode() + b"\n"
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            staging = Path(tempfile.mkdtemp(prefix=f".{target.name}.", dir=target.parent))
            try:
                (fresh := staging / "new").mkdir()
                for name, content in {**self.files, MANIFEST_FILE: manifest}.items():
                    with (fresh / name).open("wb") as file:
                        file.write(content)
                        file.flush()
                        os.fsync(file.fileno())
                if target.exists():
                    target.rename(staging / "old")
                fresh.rename(target)
            finally:
                if (staging / "old").exists() and not target.exists():
                    (staging / "old").rename(target)
                shutil.rmtree(staging)
        except OSError as error:
            raise InputError(f"{folder}: the bundle cannot be written: {error.strerror}.") from None


def check_destination(folder: str | PathLike[str]) -> Path:
    """The place to save a bundle, if it is new, empty, or holds a bundle alone."""
    target = Path(folder).resolve()
    if target.is_dir():
        try:
            own = {MANIFEST_FILE, *_manifest((target / MANIFEST_FILE).read_bytes(), "").files}
        except (OSError, InputError):
            own = set()
        if foreign := sorted(path.name for path in target.iterdir() if path.name not in own):
            raise InputError(
                f"{folder}: it holds files that are not a bundle's ({listing(foreign)}). "
                "Choose a new or empty folder."
            )
    elif target.exists():
        raise InputError(f"{folder}: this is a file, and a bundle is a folder.")
    return target


def make_bundle(
    study: Study,
    curves: Sequence[Curve],
    certificate: Certificate,
    method: str,
    training: Mapping[str, Any] | None = None,
    watt_curves: Sequence[Curve | None] = (),
) -> Bundle:
    """Make a bundle of your own curves, so that agents can run them.

    Args:
        study: From `load_study`. If it is `tuned`, the bundle takes those settings along.
        curves: One Volt/Var curve for each of `study.ders`, in their order.
        certificate: From `certify_curves`, for the same curves.
        method: A name for how they were made.
        training: Any figures to record in the manifest, fit for JSON.
        watt_curves: As in a `Fleet`.

    Returns:
        The bundle, which is not yet saved.

    Raises:
        InputError: If the curves do not pair with the DERs, or breakpoints leave their q limits.

    Examples:
        >>> from equivar import certify_curves, droop_curves, load_study, make_bundle
        >>> study = load_study()
        >>> curves, _ = droop_curves(study.ders, study.band)
        >>> make_bundle(study, curves, certify_curves(study, curves), "droop").save("droop")
    """
    fleet = Fleet(study.ders, tuple(curves), 1.0, tuple(watt_curves))
    return bundle_of(study, fleet, certificate, method, training or {})


def bundle_of(
    study: Study, fleet: Fleet, certificate: Certificate, method: str, training: Mapping[str, Any]
) -> Bundle:
    """As `make_bundle`, from a fleet on the study's DERs."""
    for der, curve in zip(study.ders, fleet.curves, strict=True):
        if isinstance(parts_of(curve)[0], PiecewiseCurve) and not _keeps_to_limits(curve, der):
            raise InputError(
                f"the breakpoints of {der.id} leave its q limits, {der.q_min_kvar:g} to "
                f"{der.q_max_kvar:g} kvar."
            )
    files = {
        curve_file(der.id): to_onnx(*fleet.curves_of(n).values())
        for n, der in enumerate(study.ders)
    }
    tuning = panel.merged(study.tuning, fleet.tuning)
    manifest = Manifest(
        format=FORMAT_WITH_TUNING if tuning else _format_for(fleet.curves, fleet.watt_curves),
        method=method,
        seed=study.spec.seed,
        study=study.name,
        study_path=None if study.path is None else str(study.path),
        feeder=study.feeder.name,
        feeder_fingerprint=study.feeder.fingerprint,
        ders=study.ders,
        files={name: sha256(content) for name, content in files.items()},
        certificate=certificate,
        tuning=tuning,
        uncertainty=study.spec.uncertainty.model_dump() if study.spec.uncertainty else {},
        training=dict(training),
    )
    return Bundle(manifest, fleet.curves, files, fleet.watt_curves)


def load_bundle(folder: str | PathLike[str]) -> Bundle:
    """Read a bundle's folder and verify every file against its hash.

    Args:
        folder: As written by `equivar train` or `Bundle.save`.

    Returns:
        The curves with their certificate.

    Raises:
        InputError: If a file is missing, changed or of a newer format.

    Examples:
        >>> from equivar import load_bundle
        >>> sorted(load_bundle("models").files)
        ['pv722.onnx', 'pv725.onnx', 'pv731.onnx', 'pv736.onnx', 'pv740.onnx']
    """
    return read_bundle(lambda name: (Path(folder) / name).read_bytes(), str(folder))


def read_bundle(read: Callable[[str], bytes], origin: str) -> Bundle:
    """As `load_bundle`, from wherever `read` fetches a file by its name."""

    def content(name: str) -> bytes:
        try:
            return read(name)
        except OSError as error:
            raise InputError(
                f"{origin}: {name} cannot be read ({error.strerror}). "
                "A bundle is a folder written by `equivar train`."
            ) from None

    manifest = _manifest(content(MANIFEST_FILE), f"{origin}/{MANIFEST_FILE}")
    files, curves, watt_curves = {}, [], []
    for der in manifest.ders:
        name = curve_file(der.id)
        files[name] = content(name)
        if sha256(files[name]) != manifest.files[name]:
            raise InputError(f"{origin}/{name}: it does not match its hash in {MANIFEST_FILE}.")
        curve, watt_curve = read_curves(files[name], f"{origin}/{name}")
        if not _keeps_to_limits(curve, der):
            raise InputError(f"{origin}/{name}: the curve leaves the DER's q limits.")
        curves.append(curve)
        watt_curves.append(watt_curve)
    if manifest.format < _format_for(curves, watt_curves):
        raise InputError(
            f"{origin}/{MANIFEST_FILE}: its format is {manifest.format}, but its curves read or "
            f"cap p, which takes format {FORMAT_WITH_POWER}."
        )
    if manifest.tuning and manifest.format < FORMAT_WITH_TUNING:
        raise InputError(
            f"{origin}/{MANIFEST_FILE}: its format is {manifest.format}, but it tunes controls, "
            f"which takes format {FORMAT_WITH_TUNING}."
        )
    return Bundle(manifest, tuple(curves), files, tuple(watt_curves) if any(watt_curves) else ())


def _keeps_to_limits(curve: Curve, der: Der) -> bool:
    rounding_kvar = 1e-9 * (der.q_max_kvar - der.q_min_kvar)
    ends_kvar = np.array([part(np.array([-np.inf, np.inf])) for part in parts_of(curve)])
    low, high = der.q_min_kvar - rounding_kvar, der.q_max_kvar + rounding_kvar
    return bool(low <= ends_kvar.min() and ends_kvar.max() <= high)


def _format_for(curves: Sequence[Curve], watt_curves: Sequence[Curve | None]) -> Literal[1, 2]:
    """The oldest format that holds the curves, so that older agents run whatever they can."""
    if any(watt_curves) or any(isinstance(curve, BlendedCurve) for curve in curves):
        return FORMAT_WITH_POWER
    return FORMAT


def _manifest(content: bytes, origin: str) -> Manifest:
    try:
        data = json.loads(decode(content, origin))
    except json.JSONDecodeError as error:
        raise InputError(f"{origin}, line {error.lineno}: {error.msg}.") from None
    if isinstance(data, dict) and data.get("format") not in FORMATS:
        raise InputError(
            f"{origin}: its format is {data.get('format')!r}, "
            f"and this release reads {FORMATS[0]} to {FORMATS[-1]}."
        )
    return validate(Manifest, data, origin)
