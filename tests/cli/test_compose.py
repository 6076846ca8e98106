import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.helpers import equivar

ROOT = Path(__file__).parents[2]
STUDY = """
[feeder]
source = "ieee37"
[profiles]
train = "../data $HOME/day.csv"
[[der]]
id = "PV.1"
bus = "740"
q_max_kvar = 100
[[der]]
id = "pv_1"
bus = "736"
q_max_kvar = 100
[[der]]
id = "007"
bus = "722"
q_max_kvar = 100
"""


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compose")
    for name, text in {
        "study/study.toml": STUDY,
        "data $HOME/day.csv": "time,load:740:kw\n2024-06-01T00:00,5\n2024-06-01T00:01,6\n",
    }.items():
        (folder / name).parent.mkdir()
        (folder / name).write_text(text)
    result = equivar("compose", "study", "--out", "compose.yml", "--context", ROOT, cwd=folder)
    assert result.returncode == 0, result.stderr
    return folder / "compose.yml"


def test_the_committed_file_is_what_the_command_writes():
    assert equivar("compose", cwd=ROOT).stdout == (ROOT / "docker-compose.yml").read_text()


def test_every_der_gets_an_agent_and_the_data_is_mounted_where_the_study_expects_it(written):
    services, folder = yaml.safe_load(written.read_text())["services"], written.parent
    agents = [service for name, service in services.items() if name.startswith("agent")]
    assert [agent["command"][1] for agent in agents] == ["PV.1", "pv_1", "007"]
    for server in services["grid"], services["trainer"]:
        assert server["command"][:2] == ["--study", f"{folder}/study/study.toml"]
        assert [(mount["target"], mount["read_only"]) for mount in server["volumes"][1:]] == [
            (f"{folder}/study/study.toml", True),
            (f"{folder}/data $$HOME/day.csv", True),
        ]
        assert server["ports"][0].startswith("127.0.0.1:")
    assert {service["build"]["context"] for service in services.values()} == {str(ROOT)}


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="docker-compose is not installed")
def test_compose_itself_accepts_the_file(written):
    command = ["docker-compose", "-f", written, "config", "--services"]
    assert len(subprocess.check_output(command, text=True).split()) == 5


def test_a_file_of_the_users_own_is_not_overwritten(tmp_path):
    (tmp_path / "mine.yml").write_text("services: {}\n")
    assert equivar("compose", "--out", tmp_path / "mine.yml").returncode == 2
    assert (tmp_path / "mine.yml").read_text() == "services: {}\n"
