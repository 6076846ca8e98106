import base64
import io
import json
import subprocess
import sys
import zipfile

import psutil
import pytest

from equivar import load_bundle
from equivar.web.credentials import agent_credential, bearer
from equivar_trainer.service.app import MAX_BODY_BYTES
from equivar_trainer.service.jobs import MAX_OPEN_JOBS
from tests.simulation.test_timed import timed_study
from tests.waiting import alive, until

DER = '[[der]]\nid = "one"\nbus = "740"\nq_max_kvar = 300\n'
STUDY = f'name = "sent"\n[feeder]\nsource = "ieee37"\n{DER}'
DAY = "time,load:740:kw,pv:one:kw\n" + "".join(
    f"2024-06-01T{hour:02}:00,{50 + 10 * hour},0\n" for hour in range(24)
)


def test_a_given_bundle_is_served_file_by_file_and_as_a_zip(trainer, bundle_dir):
    files = {path.name: path.read_bytes() for path in bundle_dir.iterdir()}
    bundle_id = load_bundle(bundle_dir).manifest.id
    assert trainer.get("/v1/bundles/current").json() == json.loads(files["manifest.json"])
    for name, content in files.items():
        assert trainer.get(f"/v1/bundles/{bundle_id}/files/{name}").content == content
    archive = zipfile.ZipFile(io.BytesIO(trainer.get("/v1/bundles/current/archive").content))
    assert {name: archive.read(name) for name in archive.namelist()} == files


@pytest.mark.parametrize(
    "path",
    ["bundles/none", "bundles/current/files/..%2F..%2Fjobs.json", "bundles/%2E%2E/files/jobs.json"],
)
def test_nothing_but_a_bundles_files_is_served(trainer, path):
    assert trainer.get(f"/v1/{path}").status_code == 404


def test_the_server_does_not_load_torch():
    code = "import sys, equivar_trainer.service.app; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_submitted_study_is_trained_on_its_files_and_does_not_become_current(trainer):
    before = trainer.current()
    job = trainer.finished(
        trainer.submit(
            method="paper",
            study=STUDY + '[profiles]\ntrain = "data/day.csv"\nrun = "run.csv"\n',
            files={"data/day.csv": DAY},
            files_base64={"run.csv": base64.b64encode(DAY.encode()).decode()},
        )
    )
    assert (job["status"], job["error"], job["study"]) == ("succeeded", None, "sent")
    assert job["done"] == job["total"] > 0
    manifest = trainer.get(f"/v1/bundles/{job['bundle']}").json()
    assert (list(manifest["files"]), manifest["training"]["steps"]) == (["one.onnx"], 24)
    assert trainer.current() == before != job["bundle"]
    assert 'equivar_trainer_jobs_total{status="succeeded"} 1.0' in trainer.get("/metrics").text
    assert trainer.delete(f"/v1/jobs/{job['id']}").status_code == 409


@pytest.mark.long
def test_a_job_can_ask_for_curves_that_read_power(trainer):
    study = STUDY + "p_peak_kw = 500\n[training]\nmax_scenarios = 20\n"
    job = trainer.finished(trainer.submit(study=study, inputs=["v", "p"]))
    manifest = trainer.get(f"/v1/bundles/{job['bundle']}").json()
    assert (manifest["format"], manifest["training"]["inputs"]) == (2, ["v", "p"])


@pytest.mark.long
def test_a_job_tunes_in_its_own_process_and_a_restart_serves_what_the_study_asks(
    start_trainer, tmp_path
):
    path = timed_study(tmp_path, (0, 1500, 3000, 0) * 6).path
    bounds = '{ name = "r", bounds = { vreg = [121, 123] } }'
    training = f'training = {{ method = "paper", tune = ["regulators"], control = [{bounds}] }}'
    path.write_text(f"{path.read_text()}{training}\n")
    trainer, stages = start_trainer("--study", path), set()

    def is_over():
        (job,) = trainer.get("/v1/jobs").json()
        stages.add(job["stage"])
        assert len(psutil.Process(trainer.process.pid).children(recursive=True)) <= 1
        return job["finished"]

    until(is_over, 600)
    (tuned,) = trainer.get("/v1/bundles").json()
    assert "Tuning under a droop" in stages
    assert 121 <= tuned["tuning"]["regcontrol.r"]["vreg"] <= 123
    assert trainer.get("/v1/bundles/current").json()["tuning"] == tuned["tuning"]

    job = trainer.finished(trainer.submit(tune=[]))
    assert job["tune"] == [] and "tuning" not in trainer.get("/v1/bundles/current").json()
    trainer.process.start()
    trainer.wait()
    assert trainer.current() == tuned["id"] != job["bundle"]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"study": STUDY.replace("q_max_kvar", "qmax_kvar")}, 'Did you mean "q_max_kvar"'),
        ({"inputs": ["p"]}, "every curve reads its voltage"),
        ({"tune": ["taps"]}, "regulators"),
        ({"study": "[feeder"}, "study.toml"),
        ({"study": STUDY, "files": {"../day.csv": ""}}, "inside the study's folder"),
        ({"study": STUDY, "files": {"..\\day.csv": ""}}, "inside the study's folder"),
        ({"study": STUDY, "files": {"study.toml": ""}}, "has this name"),
        ({"study": STUDY, "files": {"a\0b": ""}}, "cannot be stored"),
        ({"study": STUDY, "files_base64": {"day.csv": "é"}}, "not base64"),
        ({"files": {"day.csv": ""}}, "none was sent"),
    ],
)
def test_a_bad_submission_is_refused_at_once_and_leaves_nothing(trainer, body, words):
    jobs = trainer.get("/v1/jobs").json()
    response = trainer.post("/v1/jobs", json=body)
    assert response.status_code == 422
    assert words in response.json()["detail"]
    assert trainer.get("/v1/jobs").json() == jobs
    until(lambda: not list(trainer.store.glob("job-files/*")))


@pytest.mark.parametrize("name", ["{}/day.csv", "../day.csv", "~/day.csv", "day.csv", "{}/bare"])
def test_a_submitted_study_that_names_a_servers_path_is_refused_at_once(trainer, tmp_path, name):
    (tmp_path / "day.csv").write_text(DAY)
    name, jobs = name.format(tmp_path), trainer.get("/v1/jobs").json()
    for key, study in {
        "feeder.source": STUDY.replace("ieee37", name),
        "profiles.train": f'{STUDY}[profiles]\ntrain = "{name}"\n',
        "profiles.run": f'{STUDY}[profiles]\nrun = ["sent.csv", {{ file = "{name}" }}]\n',
    }.items():
        response = trainer.post("/v1/jobs", json={"study": study, "files": {"sent.csv": DAY}})
        assert response.status_code == 422
        assert f'{key}: "{name}" is not among the files sent' in response.json()["detail"]
    assert trainer.get("/v1/jobs").json() == jobs


def test_a_submitted_study_cannot_run_an_opendss_script(trainer, tmp_path):
    script = f'New Circuit.c basekv=4.16\nSolve\nExport Voltages "{tmp_path}/ran.csv"\n'
    study = STUDY.replace("ieee37", "feeder.dss")
    job = trainer.finished(trainer.submit(study=study, files={"feeder.dss": script}))
    assert job["status"] == "failed"
    assert "not accepted over the network" in job["error"]
    assert not list(tmp_path.iterdir())


def test_a_submitted_study_cannot_import_python_objects(trainer):
    """Importing the module `this` prints a poem, which would reach the trainer's log."""
    inner = {"_module": "this", "_class": "s", "_object": "{}"}
    net = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": {"bus": inner}}
    study = STUDY.replace("ieee37", "net.json")
    job = trainer.finished(trainer.submit(study=study, files={"net.json": json.dumps(net)}))
    assert job["status"] == "failed"
    assert "not accepted over the network" in job["error"]
    assert "Zen of Python" not in trainer.process.log.read_text()


def test_the_queue_has_a_limit_and_cancelling_ends_the_work(trainer):
    jobs = [trainer.submit() for _ in range(MAX_OPEN_JOBS)]
    assert trainer.post("/v1/jobs", json={}).status_code == 429
    until(lambda: trainer.get(jobs[0]).json()["stage"])
    workers = psutil.Process(trainer.process.pid).children()
    assert len(workers) == 1
    assert {trainer.delete(job).json()["status"] for job in reversed(jobs)} == {"cancelled"}
    until(lambda: not alive(workers))
    assert trainer.get(jobs[0]).json()["status"] == "cancelled"


def test_a_killed_worker_fails_its_job_alone(trainer):
    job = trainer.submit()
    until(lambda: trainer.get(job).json()["stage"])
    psutil.Process(trainer.process.pid).children()[0].kill()
    assert "killed by signal 9" in trainer.finished(job)["error"]


def test_a_body_over_the_limit_is_refused(trainer):
    assert trainer.post("/v1/jobs", content=b" " * (MAX_BODY_BYTES + 1)).status_code == 413


def test_an_agents_credential_fetches_curves_and_nothing_else(start_trainer, bundle_dir):
    trainer = start_trainer("--models", bundle_dir, EQUIVAR_TOKEN="only-for-tests")
    curve, agent = "/v1/bundles/current/files/pv740.onnx", agent_credential("only-for-tests", ["a"])
    assert trainer.get(curve).status_code == 401
    assert trainer.get(curve, headers=bearer(agent)).status_code == 200
    assert trainer.post("/v1/jobs", headers=bearer(agent)).status_code == 403
    assert trainer.get("/v1/jobs", headers=bearer("only-for-tests")).json() == []


def test_schemathesis_finds_no_server_error(start_trainer, bundle_dir, tmp_path):
    trainer = start_trainer("--models", bundle_dir)
    url = str(trainer.base_url.join("/openapi.json"))
    options = ["--checks", "not_a_server_error", "--max-examples", "20", "--seed", "1"]
    command = [sys.executable, "-m", "schemathesis.cli", "run", url, *options]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout
    assert trainer.get("/v1/jobs").json(), "no request reached the queue"
