import os
import subprocess
import sys


def test_onnxruntime_is_told_to_send_no_telemetry_before_it_loads():
    script = """
import os, sys

def watch(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        print(os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
        os._exit(0)

sys.addaudithook(watch)
import equivar.bundle.runtime
"""
    clean = {name: value for name, value in os.environ.items() if not name.startswith("ORT_")}
    assert subprocess.check_output([sys.executable, "-c", script], env=clean, text=True) == "1\n"
