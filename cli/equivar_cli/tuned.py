"""What the commands say of tuned settings."""

from collections.abc import Mapping
from typing import Any

import click

from equivar.control.panel import BANDS, TITLES, Tuning, changes
from equivar.errors import counted, listing
from equivar.study.model import Study
from equivar_cli.output import print_table


def print_settings(study: Study, tuning: Tuning) -> bool:
    """Those that differ from the model's, and whether any does."""
    if rows := changes(study.panels, tuning):
        controls = counted(len({row.control for row in rows}), "control")
        click.echo(f"The curves go with {counted(len(rows), 'new setting')} on {controls}:\n")
        print_table(
            ["Control", "Setting", "Old", "New", "Unit"],
            [[r.control, TITLES[r.setting], f"{r.old:g}", f"{r.new:g}", r.unit] for r in rows],
        )
    return bool(rows)


def print_tuning(study: Study, tuning: Tuning, figures: Mapping[str, Any]) -> None:
    """`figures` are the manifest's."""
    if refusal := figures["tuning_refused"]:
        kept = "as near as their bounds allow" if tuning else "as they are"
        click.echo(f"\nThe controls stay {kept}: on held-out days, the best settings {refusal}.")
    elif not tuning:
        click.echo("\nThe controls stay as they are, since no other setting gains anything.")
    if tuning:
        click.echo()
        print_settings(study, tuning)
    click.echo("\nMeans over varied copies of the training profile, one of them without sun:\n")
    found = {
        "Curves alone": figures["held_out_untuned"],
        "Tuned, not kept" if refusal else "Tuned": figures["held_out_tuned"],
    }
    print_table(
        ["", "Steps out of band", "Operations", "Loss, kWh"],
        [[name, *(f"{value:,.1f}" for value in each.values())] for name, each in found.items()],
    )
    click.echo(f"\n{_proved(study, tuning)}\n{_checked(study, figures)}")


def hunting_warnings(figures: Mapping[str, Any]) -> list[str]:
    if not figures.get("hunting"):
        return []
    return [
        f"Hunting: {listing(figures['hunting'])} did not come to rest, with the model's own "
        "settings either. Unlock it, or widen its bounds."
    ]


def _proved(study: Study, tuning: Tuning) -> str:
    from equivar_trainer.tuning.settings import LEAST_BAND_TAPS  # which needs the engine

    regulators = [panel for panel in study.panels if panel.device == "regulators"]
    narrow = [
        panel.name
        for panel in regulators
        for key, volts in {**panel.settings, **tuning.get(panel.name, {})}.items()
        if key in BANDS and volts < LEAST_BAND_TAPS * panel.tap_v
    ]
    proved = "Proved: on the linear model, the curves settle while no control moves"
    if len(set(narrow)) == len(regulators):
        return f"{proved}."
    others = f", but for {listing(dict.fromkeys(narrow))}" if narrow else ""
    return f"{proved}. Each regulator's band is wider than one tap{others}."


def _checked(study: Study, figures: Mapping[str, Any]) -> str:
    errors = ", under the study's errors" if study.spec.uncertainty else ""
    others = f" but {listing(figures['hunting'])}" if figures["hunting"] else ""
    return (
        f"Checked, not proved: with the curves acting, every control{others} came to rest in each "
        f"of {figures['hunting_checked_steps']} steps that were held still{errors}."
    )
