import socket
from contextlib import ExitStack, suppress

from tests.helpers import equivar_json


def test_the_demo_brings_the_voltage_back_with_port_8000_taken(tmp_path):
    with ExitStack() as stack:
        with suppress(OSError):  # taken already
            stack.enter_context(socket.create_server(("127.0.0.1", 8000)))
        outcome = equivar_json("demo", cwd=tmp_path)
    in_band = [outcome[moment]["in_band"] for moment in ("before", "load_step", "after")]
    assert in_band == [True, False, True]
    assert not list(tmp_path.iterdir())
