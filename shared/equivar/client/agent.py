"""Your own control logic as an agent."""

import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Self

from equivar.client.link import Link
from equivar.control.controller import Controller, Controllers, ask, feeder_tuning, reset_all
from equivar.errors import listing
from equivar.wire.agent import Answer, Join, Message, Transport

_log = logging.getLogger(__name__)


def warn_of_tuning(controllers: Controllers) -> None:
    if tuning := feeder_tuning(controllers):
        _log.warning(
            "These curves go with new settings on %s, which no agent can make. The grid makes "
            "them if it runs the same bundle.",
            listing(tuning),
        )


def answer_of(controllers: Controllers, message: Message) -> Answer:
    """What each controller makes of its own reading."""
    answer = Answer(round=message.round)
    for der, reading in message.ders.items():
        answer.q_kvar[der], cap_kw = ask(controllers[der], reading, der, message.round)
        if cap_kw is not None:
            answer.p_max_kw[der] = cap_kw
    return answer


class Agent:
    """Runs your controllers on a live grid, and rides through a restart of it.

    Call `run`, or use it as a context manager to run it in a thread. An error in a controller ends
    the agent, and is raised from `run` or at the end of the block. A controller that has a method
    `reset()` gets it called after a reset of the grid, before the new episode's first round.

    Args:
        url: The grid's address.
        controllers: A `Controller` for each DER id. Those DERs must have no other agent.
        token: Default: the variable `EQUIVAR_TOKEN`.
        transport: "websocket" or "http".

    Raises:
        InputError: If `url` is not a URL.
        RefusedError: From `run`, if the grid refuses the token or has no such DER.

    Examples:
        With `url` the address of a paused grid, started with `--external pv740`:

        >>> from equivar import Agent, GridClient
        >>> class Inject:
        ...     def step(self, reading):
        ...         return 100.0
        >>> with GridClient(url) as grid, Agent(url, {"pv740": Inject()}):
        ...     grid.wait_for(["pv740"])
        ...     grid.run_rounds(2).q_kvar["pv740"]
        100.0
    """

    def __init__(
        self,
        url: str,
        controllers: Mapping[str, Controller],
        *,
        token: str | None = None,
        transport: Transport = "websocket",
    ) -> None:
        self._controllers = dict(controllers)
        warn_of_tuning(self._controllers)
        self._link = Link(url, Join(ders=tuple(controllers)), token, transport)
        self._episode: int | None = None

    def run(self) -> None:
        """Answer rounds until `stop` is called."""
        try:
            self._link.run(self._respond)
        finally:
            self._link.grid.close()

    def stop(self) -> None:
        self._link.stopping.set()

    def __enter__(self) -> Self:
        thread = ThreadPoolExecutor(1, "equivar-agent")
        self._running = thread.submit(self.run)
        thread.shutdown(wait=False)
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()
        self._running.result()

    def _respond(self, message: Message) -> Answer:
        if message.episode not in (None, self._episode):
            if self._episode is not None:
                reset_all(self._controllers)
            self._episode = message.episode
        return answer_of(self._controllers, message)
