"""The agent protocol. An agent joins, then answers each message, over HTTP or a WebSocket."""

from operator import not_
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictFloat, StrictInt

from equivar.control.controller import Reading
from equivar.schema import Section

IDLE_S = 1.0
"""With no round to run, the grid sends an empty message this often, to see who still answers."""
DEAD_AFTER_S = 2.0
"""An agent is dead once its answer is this much later than the deadline."""

Id = Annotated[str, Field(max_length=256)]
Transport = Literal["websocket", "http"]
Reason = Literal["late", "duplicate", "not_asked", "non_finite", "out_of_range", "malformed"]


class Join(Section):
    ders: tuple[Id, ...] = Field(min_length=1, max_length=5000)
    follows_bundle: bool = False
    """The agent runs the grid's active bundle, and takes part only while it holds that bundle."""
    epsilon: float | None = Field(default=None, gt=0, le=1)
    """The ε of an agent that follows the bundle but overrides the fleet's."""
    pid: int | None = Field(default=None, ge=0, lt=2**32)
    status_url: str | None = Field(default=None, max_length=256)


class OwnSettings(BaseModel):
    """What the feeder's own model sets, for an agent that runs `as-is`."""

    epsilon: float = Field(gt=0, le=1)
    inverters: dict[str, dict[str, Any]]
    """The fields of an `Inverter`, for each claimed DER that has curves. Others have one q."""


class Welcome(BaseModel):
    session: str
    epsilon: float | None
    """An ε that the grid's operator set for the fleet, in place of the bundle's."""
    force: bool
    as_is: OwnSettings | None = Field(default=None, exclude_if=not_)
    """From a grid that was started with `--as-is`."""


class Rejection(BaseModel):
    der: str | None
    round: int | None
    reason: Reason
    detail: str


class Message(BaseModel):
    """From the grid. With no `round` there is nothing to set, but it still wants an answer."""

    round: int | None = None
    ders: dict[str, Reading] = Field(default_factory=dict)
    episode: int | None = None
    """Comes with each round. It changes at a reset, when an agent should forget its past."""
    bundle: str | None = None
    """The bundle that this round runs on."""
    next_bundle: str | None = None
    """A bundle to fetch now, ahead of a roll-out."""
    rejected: tuple[Rejection, ...] = ()
    """Earlier setpoints that were not applied."""


class Answer(BaseModel):
    """From an agent. Non-finite setpoints parse, so that the grid can count and refuse them."""

    # By default NaN would be sent as null, and a cap of null is no cap.
    model_config = ConfigDict(extra="forbid", ser_json_inf_nan="constants")

    round: StrictInt | None = Field(default=None, ge=0, lt=2**53)
    q_kvar: dict[Id, StrictFloat | None] = Field(default_factory=dict, max_length=5000)
    p_max_kw: dict[Id, StrictFloat | None] = Field(
        default_factory=dict, max_length=5000, exclude_if=not_
    )
    """Caps on active power, for DERs in `q_kvar` that have `curtail`. Null or absent is no cap."""
    bundles: tuple[Id, ...] = Field(default=(), max_length=8)
    """The bundles that the agent is ready to run."""
    problem: str | None = Field(default=None, max_length=1000)
    """Why it cannot run one that was asked for."""
