import psutil
import pytest

from equivar.errors import InputError
from equivar_trainer.service.limits import JobLimits
from tests.waiting import until


@pytest.mark.parametrize(
    ("flags", "variables", "stated", "error"),
    [
        (
            ["--job-minutes", 0.002, "--job-memory-mb", 0],
            {},
            "0.002 minutes and any memory",
            "time limit of 0.002 minutes",
        ),
        (
            [],
            {"EQUIVAR_JOB_MEMORY_MB": "40", "EQUIVAR_JOB_MINUTES": ""},  # as Compose leaves it
            "120 minutes and 40 MB",
            "memory limit of 40 MB",
        ),
    ],
    ids=["time", "memory"],
)
def test_a_job_past_a_limit_is_stopped_and_the_trainer_goes_on(
    start_trainer, bundle_dir, flags, variables, stated, error
):
    trainer = start_trainer("--models", bundle_dir, *flags, **variables)
    assert stated in trainer.get("/openapi.json").json()["info"]["description"]
    before = trainer.current()
    for job in map(trainer.finished, [trainer.submit(), trainer.submit()]):
        assert (job["status"], job["bundle"]) == ("failed", None)
        assert error in job["error"]
    until(lambda: not psutil.Process(trainer.process.pid).children())
    until(lambda: not list(trainer.store.glob("job-files/*")))
    assert trainer.current() == before


@pytest.mark.parametrize("limits", [{"minutes": -1}, {"memory_mb": float("nan")}])
def test_a_limit_that_is_no_size_is_refused(limits):
    with pytest.raises(InputError, match="positive, or 0 for none"):
        JobLimits(**limits)
