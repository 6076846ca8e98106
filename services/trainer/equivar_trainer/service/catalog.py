"""The bundles in a store, and which of them is current."""

import io
import logging
import shutil
import zipfile
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from pydantic import BaseModel, Field, TypeAdapter

from equivar.bundle.manifest import MANIFEST_FILE, Manifest
from equivar.bundle.store import Bundle, load_bundle
from equivar.control.panel import Tuning
from equivar.errors import InputError
from equivar.study.model import Study
from equivar.web.problems import Problem
from equivar_trainer.service.disk import read_records, write_records

MAX_BUNDLES = 50

_log = logging.getLogger(__name__)


class BundleEntry(BaseModel):
    id: str
    method: str
    study: str
    epsilon: float
    created: datetime
    current: bool = False
    study_digest: str | None = Field(description="Of the trainer's own study, if trained on it.")
    tuning: Tuning = Field(default={}, description="Its settings of regulators and capacitors.")


_ENTRIES = TypeAdapter(list[BundleEntry])


def study_digest(study: Study) -> str:
    """Changes with anything that training reads, and with the release."""
    spec = study.spec.model_dump_json(exclude={"name", "emulation", "event"})
    return study.digest(f"{version('equivar')} {spec}")[:16]


class Catalog:
    """A bundle's folder is complete before the index names it, and never changes afterwards."""

    def __init__(self, store: Path) -> None:
        self._folder, self._index = store / "bundles", store / "bundles.json"
        self.entries = read_records(self._index, _ENTRIES)
        """Newest first."""

    def resume(self, digest: str, method: str | None = None) -> bool:
        """Make the newest intact bundle of this study and method current, if there is one."""
        of_study = [entry for entry in self.entries if entry.study_digest == digest]
        for entry in [entry for entry in of_study if method in (None, entry.method)]:
            try:
                load_bundle(self._folder / entry.id)
            except InputError as error:
                _log.warning("a stored bundle is damaged and will not be served: %s", error)
                self.entries.remove(entry)
            else:
                self._commit(entry.id)
                return True
        self._commit(None)
        return False

    def write(self, bundle: Bundle) -> None:
        """Put a bundle's files in place, for `publish`."""
        folder = self._folder / bundle.manifest.id
        try:
            load_bundle(folder)
        except InputError:
            shutil.rmtree(folder, ignore_errors=True)
            bundle.save(folder)

    def publish(self, manifest: Manifest, *, current: bool, digest: str | None = None) -> None:
        earlier = next((entry for entry in self.entries if entry.id == manifest.id), None)
        entry = BundleEntry(
            id=manifest.id,
            method=manifest.method,
            study=manifest.study,
            epsilon=manifest.certificate.epsilon,
            created=datetime.now(UTC),
            study_digest=digest or (earlier.study_digest if earlier else None),
            tuning=manifest.tuning,
        )
        kept = next((each.id for each in self.entries if each.current), None)
        if earlier is None or current:
            self.entries = [entry, *(each for each in self.entries if each is not earlier)]
        self._commit(entry.id if current else kept)

    def resolve(self, bundle_id: str) -> str:
        """The id of a stored bundle; `current` is one's other name."""
        for entry in self.entries:
            if bundle_id == entry.id or (bundle_id == "current" and entry.current):
                return entry.id
        if bundle_id == "current":
            raise Problem(404, "There is no current bundle yet. See GET /v1/jobs for training.")
        raise Problem(404, f'There is no bundle "{bundle_id}". See GET /v1/bundles.')

    def read(self, bundle_id: str, name: str = MANIFEST_FILE) -> bytes:
        folder = self._folder / self.resolve(bundle_id)
        for path in folder.glob("*"):
            if path.name == name:
                return path.read_bytes()
        raise Problem(404, f'Bundle {folder.name} has no file "{name}".')

    def archive(self, bundle_id: str) -> bytes:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
            for path in sorted((self._folder / self.resolve(bundle_id)).glob("*")):
                archive.write(path, path.name)
        return buffer.getvalue()

    def _commit(self, current_id: str | None) -> None:
        entries = [e.model_copy(update={"current": e.id == current_id}) for e in self.entries]
        expired = [entry for entry in entries if not entry.current][MAX_BUNDLES - 1 :]
        entries = [entry for entry in entries if entry not in expired]
        write_records(self._index, _ENTRIES, entries)
        self.entries = entries
        for entry in expired:
            shutil.rmtree(self._folder / entry.id, ignore_errors=True)
