import subprocess
import sys

SCRIPT = """
import os, threading
os.environ["BEFORE"] = "1"
from equivar.plant.opendss.engine import Engine
os.environ.update({f"AFTER_{n}": "1" for n in range(5000)})
litter = [bytes([7]) * size for size in range(600, 3000) for _ in range(4)]
threading.Thread(target=lambda: print(Engine({}).dss.Basic.NumCircuits())).start()
"""


def test_a_new_thread_can_call_the_engine_after_the_environment_has_grown():
    """`litter` takes the memory in which the environment was when the engine was loaded."""
    ran = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, check=False)
    assert (ran.returncode, ran.stdout.strip()) == (0, b"0")
