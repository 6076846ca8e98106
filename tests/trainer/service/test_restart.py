import subprocess
import sys

import psutil
import pytest

from equivar import InputError, load_bundle, load_study
from equivar_trainer.service import catalog as catalog_module
from equivar_trainer.service.app import create_app
from equivar_trainer.service.catalog import Catalog, study_digest
from tests.helpers import droop_bundle
from tests.waiting import alive, until

STUDY = """
[feeder]
source = "ieee37"
[training]
method = "paper"
max_scenarios = 20
[[der]]
id = "one"
bus = "740"
q_max_kvar = 300
p_peak_kw = 500
"""


@pytest.fixture
def study_file(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_it_trains_on_first_start_and_a_kill_mid_job_costs_only_that_job(start_trainer, study_file):
    trainer = start_trainer("--study", study_file)
    assert trainer.get("/v1/bundles/current").status_code == 404
    first = until(trainer.current, 240)
    archive = trainer.get("/v1/bundles/current/archive").content
    job = trainer.submit(method="closed-loop")
    until(lambda: trainer.get(job).json()["stage"])
    server = psutil.Process(trainer.process.pid)
    workers = server.children()
    server.kill()
    until(lambda: not alive(workers))

    trainer.process.start()
    trainer.wait()
    assert [job["status"] for job in trainer.get("/v1/jobs").json()] == ["failed", "succeeded"]
    assert "trainer stopped" in trainer.get(job).json()["error"]
    assert trainer.current() == first
    assert trainer.get("/v1/bundles/current/archive").content == archive

    second = [sys.executable, "-m", "equivar_trainer", "--port", "0", "--store", trainer.store]
    refused = subprocess.run(second, capture_output=True, text=True, check=False)
    assert (refused.returncode, "Another trainer" in refused.stderr) == (2, True)


def test_a_stored_bundle_is_reused_only_if_intact_and_for_the_same_study(study_file, tmp_path):
    study, store = load_study(study_file), tmp_path / "store"
    bundle, digest, catalog = droop_bundle(study), study_digest(study), Catalog(store)
    catalog.write(bundle)
    catalog.publish(bundle.manifest, current=True, digest=digest)

    study_file.write_text(STUDY.replace("500", "600"))
    assert not Catalog(store).resume(study_digest(load_study(study_file)))
    study_file.write_text(f"# only a comment is new\n{STUDY}")
    assert Catalog(store).resume(study_digest(load_study(study_file)))
    (store / "bundles" / bundle.manifest.id / "one.onnx").write_bytes(b"damaged")
    assert not Catalog(store).resume(digest)


def test_old_bundles_expire_but_never_the_current_one(study, tmp_path, monkeypatch):
    monkeypatch.setattr(catalog_module, "MAX_BUNDLES", 3)
    catalog, bundles = Catalog(tmp_path), [droop_bundle(study, gain) for gain in range(10, 15)]
    for bundle in bundles:
        catalog.write(bundle)
        catalog.publish(bundle.manifest, current=bundle is bundles[0])
    kept = {bundles[number].manifest.id for number in (0, 3, 4)}
    assert {entry.id for entry in catalog.entries} == kept
    assert {path.name for path in (tmp_path / "bundles").iterdir()} == kept


def test_a_bundle_for_other_ders_is_refused_at_start(study_file, bundle_dir, tmp_path):
    with pytest.raises(InputError, match="Train it again"):
        create_app(load_study(study_file), tmp_path / "store", models=load_bundle(bundle_dir))
