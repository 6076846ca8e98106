"""What answers the grid's rounds: the learned rule, the model's settings, or a user's controller.

The rule keeps no q or cap of its own, so it returns with no jump. Only the agent's own options can
name a controller, never the grid.
"""

import logging
from collections.abc import Sequence
from math import isfinite
from typing import Any

from pydantic import TypeAdapter

from equivar.client.agent import answer_of, warn_of_tuning
from equivar.client.link import Link
from equivar.control.controller import (
    Controllers,
    CurveController,
    controllers_for,
    follow,
    reset_all,
)
from equivar.control.inverter import AS_IS, Inverter
from equivar.control.own_curves import own_curves
from equivar.controllers.load import load_controller
from equivar.errors import CertificateError, InputError
from equivar.wire.agent import Answer, Message, OwnSettings, Welcome
from equivar_agent.curves import BundleCache, Loaded

_log = logging.getLogger(__name__)


class CurveAgent:
    def __init__(self, link: Link, shelf: BundleCache, epsilon: float | None, force: bool) -> None:
        self._link, self._cache, self._epsilon, self._force = link, shelf, epsilon, force
        self._last: tuple[Message, Answer, float | None] = Message(), Answer(), None
        self._reviewed: tuple[object, ...] = ()
        """The bundles and the session for which `_steps` were worked out."""
        self._steps: dict[str, float] = {}
        """ε for each bundle that this agent is ready to run."""
        self._refusal: str | None = None
        self._bundle: str | None = None
        self._rounds = 0

    def respond(self, message: Message) -> Answer:
        """Raises `CertificateError` if the active bundle does not admit this agent's ε."""
        loaded, name = self._cache.loaded, message.bundle
        situation = name, message.next_bundle, loaded, self._link.welcome
        if situation != self._reviewed:
            self._reviewed, self._bundle = situation, name
            self._review(name, message.next_bundle, loaded)
        problem = self._refusal or self._cache.problem
        answer = Answer(round=message.round, bundles=(*self._steps,), problem=problem)
        if message.ders and name is not None and (epsilon := self._steps.get(name)):
            _add_setpoints(answer, message, loaded[name], epsilon)
            self._last, self._rounds = (message, answer, epsilon), self._rounds + 1
        return answer

    def status(self) -> dict[str, Any]:
        ready = "online" if self._bundle in self._cache.loaded else "loading"
        message, answer, epsilon = self._last
        return {
            "status": ready if self._link.welcome else "connecting",
            "grid": str(self._link.grid.url),
            "bundle": self._bundle,
            "epsilon": epsilon,
            "round": message.round,
            "rounds_answered": self._rounds,
            "v_pu": {der: reading.v_pu for der, reading in message.ders.items()},
            "q_kvar": answer.q_kvar,
            "p_max_kw": answer.p_max_kw,
            "problem": self._cache.problem,
        }

    def _review(self, active: str | None, coming: str | None, loaded: dict[str, Loaded]) -> None:
        self._cache.want(active, coming)
        self._steps, self._refusal = {}, None
        for name in (name for name in loaded if name in (active, coming)):
            try:
                self._steps[name] = self._step_size(name, loaded[name])
            except CertificateError as error:
                if name == active:
                    raise
                self._refusal = str(error)

    def _step_size(self, name: str, loaded: Loaded) -> float:
        certificate, welcome = loaded.manifest.certificate, self._link.welcome
        epsilon, force = self._epsilon, self._force
        if epsilon is None and welcome is not None:
            epsilon, force = welcome.epsilon, force or welcome.force
        epsilon = epsilon or certificate.epsilon
        if not force:
            certificate.require(epsilon, f"bundle {name}")
        for warning in certificate.warnings(epsilon):
            _log.warning("%s", warning, extra={"bundle": name})
        return epsilon


def _add_setpoints(answer: Answer, message: Message, loaded: Loaded, epsilon: float) -> None:
    """Each DER's next q and cap, from its own reading alone."""
    for der, own in message.ders.items():
        curves = loaded.curves[der]
        setpoint = follow(own, curves.values_at(own.v_pu, own.p_kw), (epsilon, epsilon))
        answer.q_kvar[der] = setpoint.q_kvar
        if curves.caps_power:
            answer.p_max_kw[der] = setpoint.p_max_kw


class ControllerAgent:
    def __init__(self, link: Link, name: str, controllers: Controllers) -> None:
        self._link, self._name, self._controllers = link, name, controllers
        self._last: tuple[Message, Answer] = Message(), Answer()
        self._rounds = 0
        self._episode: int | None = None

    def respond(self, message: Message) -> Answer:
        if message.episode not in (None, self._episode):
            self._episode = message.episode
            reset_all(self._controllers)
        answer = answer_of(self._controllers, message)
        if answer.q_kvar:
            self._last, self._rounds = (message, answer), self._rounds + 1
        return answer

    def status(self) -> dict[str, Any]:
        message, answer = self._last
        return {
            "status": "online" if self._link.welcome else "connecting",
            "grid": str(self._link.grid.url),
            "controller": self._name,
            "certified": False,
            "round": message.round,
            "rounds_answered": self._rounds,
            "v_pu": {der: reading.v_pu for der, reading in message.ders.items()},
            "q_kvar": _for_json(answer.q_kvar),
            "p_max_kw": _for_json(answer.p_max_kw),
        }


class OwnAgent(ControllerAgent):
    def __init__(
        self, link: Link, controller: str, der_ids: Sequence[str], epsilon: float | None
    ) -> None:
        source = load_controller(controller, der_ids, epsilon, whole_fleet=False)
        super().__init__(link, controller, controllers_for(source, der_ids))
        _log.warning("Uncertified: no stability certificate covers %s", controller)
        warn_of_tuning(self._controllers)


class AsIsAgent(ControllerAgent):
    """Takes the model's settings from the grid, each time that it joins."""

    def __init__(self, link: Link, der_ids: Sequence[str], epsilon: float | None) -> None:
        super().__init__(link, AS_IS, {})
        self._der_ids, self._epsilon = der_ids, epsilon
        self._welcome: Welcome | None = None

    def respond(self, message: Message) -> Answer:
        if (welcome := self._link.welcome) and welcome is not self._welcome:
            if (settings := welcome.as_is) is None:
                raise InputError(f"{self._link.grid.url} was not started with --as-is.")
            self._welcome = welcome
            self._controllers = {der: self._controller(settings, der) for der in self._der_ids}
        return super().respond(message)

    def _controller(self, settings: OwnSettings, der_id: str) -> CurveController:
        inverter = TypeAdapter(Inverter).validate_python(settings.inverters.get(der_id, {}))
        curve, cap = own_curves(inverter)
        return CurveController(curve, self._epsilon or settings.epsilon, cap)


def _for_json(values: dict[str, float | None]) -> dict[str, float | None]:
    return {der: None if x is None or not isfinite(x) else x for der, x in values.items()}
