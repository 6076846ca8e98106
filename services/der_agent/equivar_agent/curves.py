"""Fetching and verifying this agent's curves, off the thread that answers rounds."""

import logging
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

from pydantic import ValidationError

from equivar.bundle.manifest import MANIFEST_FILE, Manifest, curve_file, sha256
from equivar.bundle.runtime import OnnxCurve
from equivar.client.http import Service
from equivar.client.link import back_off_s
from equivar.errors import ServiceError, listing

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Loaded:
    manifest: Manifest
    curves: dict[str, OnnxCurve]


def fetch(source: Service, bundle_id: str, der_ids: Sequence[str]) -> Loaded:
    """The id vouches for the manifest, and the manifest for each file."""
    origin = f"bundle {bundle_id} from {source.url}"

    def read(name: str) -> bytes:
        return source.request("GET", f"/v1/bundles/{bundle_id}/files/{name}", timeout=3).content

    try:
        manifest = Manifest.model_validate_json(read(MANIFEST_FILE))
    except ValidationError:
        raise ServiceError(f"{origin}: its manifest cannot be read.") from None
    if manifest.id != bundle_id:
        raise ServiceError(f"{origin}: its manifest is that of bundle {manifest.id}.")
    if absent := [der for der in der_ids if curve_file(der) not in manifest.files]:
        raise ServiceError(f"{origin}: it has no curve for {listing(absent)}.")
    curves = {}
    for der in der_ids:
        content = read(name := curve_file(der))
        if sha256(content) != manifest.files[name]:
            raise ServiceError(f"{origin}: {name} does not match its hash.")
        curves[der] = OnnxCurve(content)
    return Loaded(manifest, curves)


class BundleCache:
    """Holds the bundles that are wanted, from the first of `sources` that has each intact."""

    def __init__(self, sources: Sequence[Service], der_ids: Sequence[str]) -> None:
        self.loaded: dict[str, Loaded] = {}
        self.problem: str | None = None
        self._sources, self._der_ids = sources, der_ids
        self._wanted: tuple[str | None, ...] = ()
        self._changed = threading.Event()
        threading.Thread(target=self._work, name="curves", daemon=True).start()

    def want(self, *bundle_ids: str | None) -> None:
        if bundle_ids != self._wanted:
            self._wanted = bundle_ids
            self._changed.set()

    def _work(self) -> None:
        failures = 0
        while True:
            self._changed.wait()
            self._changed.clear()
            wanted = list(filter(None, self._wanted))
            self.loaded = {name: held for name, held in self.loaded.items() if name in wanted}
            if all([self._load(name) for name in wanted if name not in self.loaded]):  # noqa: C419
                failures, self.problem = 0, None
            else:
                time.sleep(back_off_s(failures := failures + 1))
                self._changed.set()

    def _load(self, bundle_id: str) -> bool:
        causes = []
        for source in self._sources:
            try:
                loaded = fetch(source, bundle_id, self._der_ids)
            except ServiceError as error:
                causes.append(str(error))
                continue
            self.loaded = self.loaded | {bundle_id: loaded}
            fields = {"bundle": bundle_id, "source": str(source.url), "passed_over": causes}
            _log.info("Loaded the curves", extra=fields)
            return True
        if (problem := " ".join(causes)[:1000]) != self.problem:
            _log.warning("Trying the curves again: %s", problem)
        self.problem = problem
        return False
