"""The report: one HTML file that needs no script, font or network."""

from os import PathLike
from pathlib import Path
from typing import Any

from equivar.control.der import VIOLATION_TOLERANCE_PU
from equivar.control.rule import ROUNDS_PER_MINUTE
from equivar.errors import InputError
from equivar.simulation.stress import DELAY_S
from equivar.study.zones import limits_text
from equivar_trainer.comparison import Comparison
from equivar_trainer.comparison.closeup import PAPER_EPSILON, ROUNDS, close_up
from equivar_trainer.report import (
    controls,
    curtailment,
    fragility,
    loading,
    out_of_band,
    round_charts,
    run_charts,
    tables,
    voltage_profile,
    words,
)
from equivar_trainer.report.feeder_map import map_chart
from equivar_trainer.report.files import check_writable, json_text, write_file
from equivar_trainer.report.templates import fill
from equivar_trainer.report.verdict import verdict


def write_report(comparison: Comparison, path: str | PathLike[str]) -> Path:
    """Write a comparison as one HTML page, with its verdict, tables and charts, that works offline.

    Args:
        comparison: From `compare`.
        path: A file whose name ends in .html. It is replaced, and its folders are made.

    Returns:
        That path.

    Raises:
        InputError: If the file has another ending, or cannot be written.

    Examples:
        >>> from equivar import load_study
        >>> from equivar_trainer import compare, write_report
        >>> comparison = compare(load_study("study.toml"), ["ieee1547"], draws=0)
        >>> "<svg" in write_report(comparison, "report.html").read_text(encoding="utf-8")
        True
    """
    file = Path(path)
    check_report_path(file)
    write_file(file, render(comparison))
    return file


def check_report_path(path: Path) -> None:
    check_writable(path)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the report's name must end in .html.")


def render(comparison: Comparison) -> str:
    study, columns = comparison.study, tables.result_columns(comparison)
    return fill(
        "report.html.j2",
        comparison=comparison,
        study=study,
        subject=comparison.subject,
        clock=words.Clock.of(study),
        verdict=verdict(comparison),
        columns=columns,
        results_head=[("Controller", ""), *((column.title, column.unit) for column in columns)],
        switching=tables.switching_columns(comparison),
        curtailment=curtailment.section(comparison),
        curtailment_csv=tables.curtailment_csv(comparison),
        fragility=fragility,
        delay_s=DELAY_S,
        stress_csv=tables.stress_csv(comparison),
        results_csv=tables.controllers_csv(comparison),
        results_json=json_text(tables.summary(comparison)),
        band=limits_text(study.band, study.bus_bands),
        out_of_band=out_of_band.section(comparison),
        reasons=out_of_band.reasons(comparison),
        controls=controls.section(comparison),
        profile=voltage_profile.section(comparison),
        map=map_chart(comparison),
        power=run_charts.power_chart(study),
        curves=run_charts.curve_chart(comparison),
        voltage=run_charts.voltage_chart(comparison),
        loss=run_charts.loss_chart(comparison),
        loading=loading.section(comparison),
        tolerance_pu=VIOLATION_TOLERANCE_PU,
        rounds_per_minute=ROUNDS_PER_MINUTE,
        **_rounds(comparison),
    )


def _rounds(comparison: Comparison) -> dict[str, Any]:
    """What the sections about single steps need; they are left out without a local controller."""
    fleet, taps = comparison.subject.fleet, comparison.subject.run.taps
    idle = comparison.outcomes["none"].run
    close = close_up(comparison.study, fleet, idle, taps) if fleet else None
    if close is None:
        return {"close": None}
    whose = "Certified" if comparison.subject.certified else "Its own, uncertified"
    own = f"ε = {close.own.epsilon:.3g}"
    speeds = {f"Cautious: ε = {PAPER_EPSILON}": close.slow, f"{whose}: {own}": close.own}
    rules = {f"Incremental: {own}": close.own, "Non-incremental: ε = 1": close.non_incremental}
    return {
        "close": close,
        "rounds": ROUNDS,
        "convergence": round_charts.setpoint_chart(comparison, close, speeds, ROUNDS),
        "rules": round_charts.setpoint_chart(comparison, close, rules, round_charts.RULE_ROUNDS),
        "window": round_charts.window_chart(comparison, close),
    }
