import os
from pathlib import Path

import pytest

from equivar import load_study
from tests.helpers import droop_bundle

os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # for the tests that import onnxruntime themselves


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
