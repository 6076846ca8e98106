import gc
import os
from pathlib import Path

import pytest

from equivar import load_study
from tests.helpers import droop_bundle

os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # for the tests that import onnxruntime themselves
gc.set_threshold(20_000)  # a full collection walks all of torch, numba and pandas, so have fewer

_FIRST = (
    # The two workers start on these, so one compiles the balanced kernels and one the three-phase.
    "cli/test_demo.py",
    "plant/three_phase/test_controls.py",
    # At the end of a run, any of these would leave the other worker idle.
    "trainer/test_training.py",
    "trainer/test_live_controls.py",
    "trainer/test_uncertainty.py",
    "trainer/test_curtailment.py",
    "trainer/service/test_routes.py",
    "trainer/service/test_restart.py",
    "system/test_chaos.py",
)


def pytest_collection_modifyitems(items):
    places = {Path(__file__).parent / name: place for place, name in enumerate(_FIRST)}
    items.sort(key=lambda item: places.get(item.path, len(places)))


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("EQUIVAR_REFERENCE_DATA")
    if not folder:
        pytest.skip("EQUIVAR_REFERENCE_DATA does not name the folder of reference data")
    return Path(folder)


@pytest.fixture(scope="session")
def reference_study(reference_data):
    return load_study(reference_data / "reference-day" / "study.toml")


@pytest.fixture(scope="session")
def study():
    return load_study()


@pytest.fixture(scope="session")
def bundle_dir(study, tmp_path_factory):
    """A certified bundle for the built-in study that takes no training."""
    folder = tmp_path_factory.mktemp("bundle")
    droop_bundle(study).save(folder)
    return folder
