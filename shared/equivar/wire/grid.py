"""Requests and responses of the grid's REST API. A value with no solution is null, never NaN."""

from datetime import datetime
from math import inf
from operator import not_
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, StrictBool, create_model

from equivar.control.certificate import Certificate
from equivar.control.der import Band, Der
from equivar.control.panel import Tuning, Unit
from equivar.errors import InputError
from equivar.metrics import METRICS, Sum
from equivar.schema import Section
from equivar.study.events import MAX_EVENTS, EmulationSpec, Event, Load, Name, Power, Rounds
from equivar.wire.agent import Reason, Rejection, Transport

MIN_SPEED, MAX_SPEED = 0.01, 1000.0
"""From a round in 50 s to about as many rounds a second as one core can run."""
MIN_DEADLINE_S, MAX_DEADLINE_S = 0.01, 86_400.0

MAX_ROUNDS = 100_000

Mode = Literal["paused", "realtime", "fast"]
Status = Literal["waiting", "loading", "online", "slow", "dead", "outage"]
Outcome = Literal["curve", "custom", "missed", "rejected", "fault", "collapsed"]
Time = Annotated[
    str,
    Field(max_length=64, description='The profile\'s local time: "18:15" or "2024-06-21T18:15".'),
]


def check_timing(deadline_s: float | None, speed: float) -> None:
    in_range = (
        isinstance(deadline_s, int | float) and MIN_DEADLINE_S <= deadline_s <= MAX_DEADLINE_S
    )
    if not in_range and deadline_s not in (None, inf):
        raise InputError(
            f"the deadline must be {MIN_DEADLINE_S:g} to {MAX_DEADLINE_S:g} seconds, or "
            f"infinite (inf) to wait without limit, not {deadline_s!r}."
        )
    if not MIN_SPEED <= speed <= MAX_SPEED:
        raise InputError(f"the speed must be {MIN_SPEED:g} to {MAX_SPEED:g}, not {speed!r}.")


class ClockRequest(Section):
    mode: Mode
    step: Rounds | None = None
    time: Time | None = None
    hold: StrictBool = False
    speed: float = Field(default=1.0, ge=MIN_SPEED, le=MAX_SPEED)
    """In `realtime`, the seconds of the profile that pass in one second."""


class ResetRequest(Section):
    """What is left out is as at a first start."""

    step: Rounds | None = None
    time: Time | None = None
    hold: StrictBool = False
    seed: int | None = Field(default=None, ge=0, lt=2**63)
    q_kvar: dict[Name, Power] = Field(default_factory=dict)
    events: list[Event] | None = Field(default=None, max_length=MAX_EVENTS)
    """In place of the study's."""
    taps: dict[Name, float] = Field(default_factory=dict)
    """Where live regulators and capacitors start from, by name."""


class RoundsRequest(Section):
    count: int = Field(default=1, ge=1, le=MAX_ROUNDS)


class RolloutRequest(Section):
    id: str = Field(default="current", pattern=r"^[A-Za-z0-9]{1,64}$")


class JobRequest(Section):
    method: Name | None = None
    tune: list[Name] | None = None


class Clock(BaseModel):
    mode: Mode
    hold: bool
    round: int
    step: int
    time: str
    """The profile's local time."""
    speed: float = 1.0
    deadline_s: float | None = EmulationSpec().deadline_s
    """How long an agent has to answer; null for no limit."""


class Twin(BaseModel):
    """The same feeder, profile and events with the DERs idle, and the model's own settings."""

    converged: bool
    loss_kw: float | None
    v_min_pu: float | None
    v_max_pu: float | None
    voltages_pu: dict[str, float | None]
    curtailed_kw: float = 0.0
    """The available power that all DERs give up, to caps and to their ratings."""
    loading_max_percent: float | None = None
    """Of the worst line or transformer. Null also where the feeder gives no ratings."""
    loading_max_branch: str | None = None


class PanelSetting(BaseModel):
    title: str
    value: float
    """In force."""
    own_value: float
    """The model's own, which it has unless the active bundle tunes it."""
    unit: Unit


class Control(BaseModel):
    """A live regulator or capacitor control."""

    name: str
    kind: Literal["regulator", "capacitor"]
    position: float
    """A regulator's tap in steps from neutral, or the number of a capacitor's steps that are in."""
    operations: int
    hunting: bool
    """Whether it moved back and forth in the last minute of rounds."""
    moves_in_s: float | None = None
    """What is left of its delay, while a timed control is counting down."""
    settings: dict[str, PanelSetting] = {}
    """By OpenDSS's names, such as `vreg`."""


class State(Clock, Twin):
    in_band: bool
    q_kvar: dict[str, float]
    p_kw: dict[str, float]
    """The active power that is available."""
    p_produced_kw: dict[str, float] = {}
    p_max_kw: dict[str, float] = {}
    """The cap of each DER that has one."""
    der_v_pu: dict[str, float | None]
    measured_v_pu: dict[str, float | None]
    """What each agent is told, after its faults."""
    uncontrolled: Twin
    switches: dict[str, bool]
    """Lines that events have closed (true) or opened (false)."""
    bundle: str | None
    run: int
    episode: int = 1
    """The run that began at round 0, with the last fresh start or reset."""
    oscillating: list[str]
    controls: list[Control] = []
    warnings: list[str]


class Stepped(State):
    """The state after a request for rounds, with the DERs that were not set in some of them."""

    missed_rounds: dict[str, int] = {}
    """Rounds with no answer, also for want of an agent."""
    refused_rounds: dict[str, int] = {}
    """Rounds whose setpoint was out of range or not finite."""


class Curtailed(BaseModel):
    kwh: float
    share: float
    """Of what the DER could have made, from 0 to 1."""


_METRIC_FIELDS: dict[str, Any] = {
    name: ((int if metric.sum is Sum.STEPS else float) | None, Field(None, title=metric.label))
    for name, metric in METRICS.items()
}


class Summary(create_model("Metrics", **_METRIC_FIELDS)):  # type: ignore[misc]
    """The rounds of an episode. Each counts for half a second, also while the profile is held.

    A step is judged at its last round, as `simulate` does.
    """

    episode: int
    rounds: int
    violation_rounds: int
    """With a voltage outside the band, or with no solution."""
    diverged_rounds: int
    steps: int
    """Profile steps whose last round was run."""
    curtailed_share_max: float
    curtailed_by_der: dict[str, Curtailed]
    tap_operations: int
    capacitor_operations: int
    missed_rounds: dict[str, int]
    refused_rounds: dict[str, int]


class Bus(BaseModel):
    name: str
    x: float
    y: float
    source: bool
    load_kw: float


class Line(BaseModel):
    name: str
    from_bus: str
    to_bus: str
    closed: bool


class FeederMap(BaseModel):
    name: str
    buses: list[Bus]
    links: list[Line]
    nodes: dict[str, str]
    """The bus behind each key of `voltages_pu`."""
    der_buses: dict[str, str]


class StudyInfo(BaseModel):
    name: str
    feeder: str
    model: str
    profiles: str
    band: Band
    ders: list[Der]
    steps: int
    step_minutes: float
    rounds_per_step: int
    start_time: str
    seed: int
    emulation: EmulationSpec
    has_trainer: bool
    notes: list[str]
    as_is: bool = False
    """The DERs have the ratings and settings of the feeder's own model."""
    bus_bands: dict[str, Band | None] = {}
    """For the buses that `band` does not judge: that of their zone, or null if they are exempt."""
    der_bands: list[Band] = []
    """The band at the bus of each of `ders`. On an exempt bus it is `band`."""


class AgentInfo(BaseModel):
    id: str
    status: Status
    setpoint: Literal["agent", "held", "ramping", "fallback"]
    """Where the applied q comes from."""
    missed_rounds: int
    rejected: dict[Reason, int]
    last_rejection: Rejection | None
    transport: Transport | None = None
    follows_bundle: bool | None = None
    response_ms: float | None = None
    problem: str | None = None
    pid: int | None = None
    status_url: str | None = None


class Scheduled(BaseModel):
    id: str
    added_round: int
    active: bool
    warnings: list[str] = []
    """In the response that adds it: the grid's warnings once it is in."""


class EventInfo(Scheduled):
    event: Event


class Perturbation(Scheduled, Load):
    pass


class BundleInfo(BaseModel):
    id: str
    method: str
    epsilon: float
    certificate: Certificate
    since_round: int
    previous: str | None
    inputs: list[str] = ["v"]
    outputs: list[str] = ["q"]
    """With "p" if its curves cap that too."""
    uncertainty: dict[str, float] = {}
    """The errors that the curves were trained for."""
    tuning: Tuning = {}
    """The settings that it makes on regulators and capacitors, by control."""


class CurvesByPower(BaseModel):
    """A curve at each of a few available powers. Between two of them, q is interpolated."""

    p_kw: list[float]
    q_kvar: list[list[float]]


class CapsByPower(BaseModel):
    """As `CurvesByPower`, for the curve of a cap on p."""

    p_kw: list[float]
    p_max_kw: list[list[float]]


class Curves(BaseModel):
    bundle: str
    v_pu: list[float]
    q_kvar: dict[str, list[float]]
    """At each DER's present available power."""
    by_power: dict[str, CurvesByPower] = {}
    """For the DERs whose curves read that power."""
    p_max_kw: dict[str, list[float]] = {}
    """As `q_kvar`, for the DERs whose curves cap p."""
    caps_by_power: dict[str, CapsByPower] = {}


class RunInfo(BaseModel):
    id: int
    study: str
    started: datetime
    first_round: int
    """The round that it starts from; its rows are those after, up to `last_round`."""
    last_round: int


class Change(BaseModel):
    """Something that happened between `round` and the next."""

    number: int
    round: int
    time: datetime
    type: Literal["add", "remove", "clock", "bundle", "agent"]
    data: dict[str, Any]


class Row(BaseModel):
    round: int
    step: int
    loss_kw: float | None
    voltages_pu: dict[str, float | None]
    q_kvar: dict[str, float]
    outcome: dict[str, Outcome]
    p_kw: dict[str, float] = Field(default={}, exclude_if=not_)
    """Available. This and the next two are given if any DER can produce less."""
    p_produced_kw: dict[str, float] = Field(default={}, exclude_if=not_)
    p_max_kw: dict[str, float | None] = Field(default={}, exclude_if=not_)
    taps: dict[str, float | None] = Field(default={}, exclude_if=not_)
    """The position of each live control."""


class RowPage(BaseModel):
    items: list[Row]
    next: int | None
    """Pass it as `after` for the next page."""


class ChangePage(BaseModel):
    items: list[Change]
    next: int | None
