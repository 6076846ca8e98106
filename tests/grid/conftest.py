import pytest

from tests.grid.rig import Rig, Trainer


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as started:
        yield started


@pytest.fixture
def trainer(tmp_path):
    yield (started := Trainer(tmp_path / "trainer"))
    started.stop()
