from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import click

from equivar.errors import ServiceError
from equivar_cli.options import json_option
from equivar_cli.output import print_json, print_table, progress_bars, warn
from equivar_cli.supervisor.preflight import require_extra

if TYPE_CHECKING:
    from equivar_cli.supervisor.stack import Stack

_ROUNDS = 240
"""Two minutes, which is ample for a certified fleet to settle."""
_BELOW_BAND_PU = 0.008
"""A sag that is plain to see, and small enough for the DERs to undo."""


@click.command("demo")
@click.option("--stay", is_flag=True, help="Keep running afterwards, for the dashboard.")
@json_option
def command(stay: bool, as_json: bool) -> None:
    """Train the built-in study, run it as real processes, and watch them answer a load step."""
    require_extra(trains=True)

    from equivar import load_study
    from equivar_cli.supervisor.preflight import free_ports
    from equivar_cli.supervisor.processes import interrupt_on_stop_signals
    from equivar_cli.supervisor.stack import Settings, Stack, watch

    study = load_study()
    with interrupt_on_stop_signals(), ExitStack() as running:
        settings = Settings(port=free_ports(8000 if stay else None))
        with progress_bars() as progress:
            stack = running.enter_context(Stack(study, settings, progress))
        outcome = _load_step(stack)
        if as_json:
            print_json(outcome | {"dashboard": stack.dashboard_url if stay else None})
        else:
            _narrate(stack, outcome)
            click.echo(
                f"\nOpen the dashboard at {stack.dashboard_url} and click a bus. Ctrl-C stops it."
                if stay
                else "\nFor the live dashboard, run `equivar up` and open http://127.0.0.1:8000."
            )
        if stay:
            stack.client.set_clock("realtime")
            try:
                watch(stack, warn)
            except KeyboardInterrupt:
                return


def _load_step(stack: "Stack") -> dict[str, Any]:
    """The state at rest, just after a load that takes the feeder below the band, and later."""
    from equivar_cli.testing.rig import Probe

    grid, study = stack.client, stack.study
    probe = Probe.of(study, study.ders[0].id)
    load = probe.load_for(study.band.v_min_pu - _BELOW_BAND_PU)
    grid.set_clock("paused", step=probe.step, hold=True)
    before = grid.run_rounds(_ROUNDS)
    added = grid.add_event(load)
    states = {"before": before, "load_step": grid.state(), "after": grid.run_rounds(_ROUNDS)}
    grid.remove(added.id)
    if not all(state.converged for state in states.values()):
        raise ServiceError("the power flow diverged.")
    keys = {"v_min_pu", "in_band", "loss_kw", "q_kvar"}
    figures = {name: state.model_dump(include=keys) for name, state in states.items()}
    return {"bus": load.bus, "p_kw": load.p_kw, "rounds": _ROUNDS, **figures}


def _narrate(stack: "Stack", outcome: dict[str, Any]) -> None:
    study, bundle = stack.study, stack.client.bundle()
    click.echo(
        f"\nTrained {len(study.ders)} Volt/Var curves on a synthetic day of {study.feeder.name}. "
        f"Certified stable at ε = {bundle.epsilon:.3g}.\n"
        f"Ran the grid, the trainer and {len(stack.agents)} agents as separate processes, and "
        f"added {outcome['p_kw']:g} kW at bus {outcome['bus']}.\n"
    )
    titles = {"before": "Before", "load_step": "Load added", "after": f"{_ROUNDS} rounds later"}
    band = f"In {study.band.v_min_pu:g}-{study.band.v_max_pu:g}"
    rows = []
    for name, title in titles.items():
        state = outcome[name]
        in_band, q_kvar = "yes" if state["in_band"] else "NO", sum(state["q_kvar"].values())
        rows.append([title, f"{state['v_min_pu']:.4f}", in_band, f"{q_kvar:.0f}"])
    print_table(["", "Lowest voltage, p.u.", band, "Fleet's q, kvar"], rows)
    gain = outcome["after"]["v_min_pu"] - outcome["load_step"]["v_min_pu"]
    click.echo(
        f"\nEach seeing only its own bus, the agents moved the lowest voltage by {gain:+.4f} p.u."
    )
