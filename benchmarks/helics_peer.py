"""A HELICS federation over ZeroMQ on loopback: a grid with no physics, and agent processes.

It runs as a program of its own, since HELICS crashes a process that loads the solvers after it.
"""

import json
import multiprocessing
import socket
import sys
import time

import helics as h

STEP = 0.001
"""Each agent moves its q this share of the way to the published value."""


def lockstep(agents: int, rounds: int) -> tuple[float, list[float]]:
    """Seconds for that many rounds, and each agent's last q."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = f"-f {agents + 1} --local_interface=tcp://127.0.0.1 --port={port} --loglevel=error"
    broker = h.helicsCreateBroker("zmq", "", options)
    spawn = multiprocessing.get_context("spawn")
    children = [
        spawn.Process(target=_agent, args=(port, n, rounds), daemon=True) for n in range(agents)
    ]
    for child in children:
        child.start()
    grid = _federate(port, "grid")
    voltages = [grid.register_global_publication(f"v{n}", "double") for n in range(agents)]
    setpoints = [grid.register_subscription(f"q{n}") for n in range(agents)]
    grid.enter_executing_mode()
    start = time.perf_counter()
    for number in range(1, rounds + 1):
        for voltage in voltages:
            h.helicsPublicationPublishDouble(voltage, 1.0)
        h.helicsFederateRequestTime(grid, number)
        q = [h.helicsInputGetDouble(setpoint) for setpoint in setpoints]
    elapsed = time.perf_counter() - start
    grid.disconnect()
    for child in children:
        child.join(30)
    broker.disconnect()
    return elapsed, q


def _agent(port: int, der: int, rounds: int) -> None:
    agent = _federate(port, f"agent{der}")
    setpoint = agent.register_global_publication(f"q{der}", "double")
    voltage = agent.register_subscription(f"v{der}")
    agent.enter_executing_mode()
    q = 0.0
    for number in range(rounds):
        h.helicsFederateRequestTime(agent, number + 0.5)
        q += STEP * (h.helicsInputGetDouble(voltage) - q)
        h.helicsPublicationPublishDouble(setpoint, q)
    agent.disconnect()


def _federate(port: int, name: str) -> h.HelicsValueFederate:
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    h.helicsFederateInfoSetCoreInitString(
        info,
        f"--federates=1 --broker_address=tcp://127.0.0.1:{port} --local_interface=tcp://127.0.0.1",
    )
    h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
    return h.helicsCreateValueFederate(name, info)


if __name__ == "__main__":
    agents, rounds = map(int, sys.argv[1:])
    seconds, q = lockstep(agents, rounds)
    print(json.dumps({"seconds": seconds, "q": q, "expected": 1 - (1 - STEP) ** rounds}))
