from dataclasses import asdict, replace
from pathlib import Path
from typing import Literal

import click

from equivar_cli.options import PATH, json_option, study_argument
from equivar_cli.output import print_json, progress_bars, warn


@click.command("train")
@study_argument
@click.option("--out", type=PATH, required=True, help="Folder for the bundle.")
@click.option("--method", type=click.Choice(["paper", "closed-loop"]), help="Default: closed-loop.")
@click.option("--inputs", help="What a curve reads: v, or v,p to add the available power.")
@click.option("--epsilon", type=float, help="Train for this ε; 1 is the non-incremental rule.")
@click.option("--max-slope", type=float, help="Cap on every curve's slope, in kvar per p.u.")
@click.option("--delay-rounds", type=int, help="Measurement delay that the certificate covers.")
@click.option("--fairness", type=float, help="From 0, least curtailment, to 1, least worst share.")
@click.option("--seed", type=int, help="Seed of the fit. The profiles keep the study's own.")
@click.option(
    "--tune", metavar="A,B", help="Also fit settings of: regulators, capacitors; or none."
)
@click.option("--operation-price", type=float, help="The kWh of loss that one operation is worth.")
@click.option("--workers", type=click.IntRange(1, 256), help="For --tune. Default: one a core.")
@click.option("--scheduler", metavar="ADDRESS", help="Tune on this Dask scheduler's workers.")
@json_option
def command(
    study_path: Path | None,
    out: Path,
    method: Literal["paper", "closed-loop"] | None,
    epsilon: float | None,
    max_slope: float | None,
    delay_rounds: int | None,
    seed: int | None,
    as_json: bool,
    inputs: str | None = None,
    fairness: float | None = None,
    tune: str | None = None,
    operation_price: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Fit and certify one curve per DER, and write them as a bundle.

    Options override the study's [training] table.
    """
    from equivar import load_study
    from equivar.bundle.store import check_destination
    from equivar.control.channels import CAP
    from equivar.schema import validate
    from equivar.study.spec import StudySpec, TrainingSpec
    from equivar_cli.tuned import hunting_warnings, print_tuning

    check_destination(out)
    study = load_study(study_path)
    given = {"epsilon": epsilon, "max_slope_kvar_per_pu": max_slope, "delay_rounds": delay_rounds}
    given |= {"fairness": fairness, "operation_price_kwh": operation_price}
    settings = study.spec.training.model_dump() | {k: v for k, v in given.items() if v is not None}
    for key, text in {"inputs": inputs, "tune": tune}.items():
        if text is not None:
            words = text.lower().replace(",", " ").split()
            settings[key] = [] if words == ["none"] else words
    changes: dict[str, object] = {"training": validate(TrainingSpec, settings, "options")}
    changes |= {} if seed is None else {"seed": seed}
    study = replace(study, spec=validate(StudySpec, dict(study.spec) | changes, "options"))
    warn([*study.feeder.notes, *study.train.notes])
    curtailable = any(der.curtail for der in study.ders)
    if study.spec.training.fairness and not curtailable:
        warn(["fairness has no effect, since no DER has curtail = true."])
    if not study.spec.training.tune and (operation_price is not None or workers or scheduler):
        warn(["--operation-price, --workers and --scheduler have no effect without --tune."])
    if (method or study.spec.training.method) == "paper":
        if "p" in study.spec.training.inputs:
            warn(["The paper's fit reads v alone. Only the closed-loop fit takes p."])
        if curtailable:
            warn([f"The paper's fit learns no {CAP.title} curve. Only the closed-loop fit does."])
        if study.spec.uncertainty:
            warn(["The paper's fit ignores [uncertainty]. Only its certificate allows for it."])

    from equivar_trainer import train

    if study.spec.training.tune and not (workers or scheduler):
        from equivar_trainer.methods.search import POPULATION
        from equivar_trainer.workers import all_cores

        workers = min(all_cores(), POPULATION)
    with progress_bars() as progress:
        bundle = train(study, method, workers=workers, scheduler=scheduler, progress=progress)
    bundle.save(out)
    manifest, certificate, figures = bundle.manifest, bundle.certificate, bundle.manifest.training
    if figures["diverged_steps"]:
        warn([f"{figures['diverged_steps']} steps were left out: their power flow diverges."])
    if figures["infeasible_scenarios"]:
        count = f"{figures['infeasible_scenarios']} of {figures['scenarios']}"
        hint = (
            "" if curtailable else " Where voltage is too high, curtail = true on the DERs helps."
        )
        warn([f"In {count} scenarios not even the OPF can hold the band.{hint}"])
    warn([*certificate.warnings(certificate.epsilon), *hunting_warnings(figures)])
    if as_json:
        names = {"bundle": manifest.id, "out": str(out), "method": manifest.method}
        allowed = {"certificate": asdict(certificate), "uncertainty": manifest.uncertainty}
        print_json({**names, **allowed, "tuning": manifest.tuning, "training": figures})
        return
    capped = bundle.fleet(study, force=True).curtailing.sum()
    caps = f", with {capped} {CAP.title} curves" if capped else ""
    click.echo(
        f"Wrote bundle {manifest.id} to {out}: {len(study.ders)} {manifest.method} curves in "
        f"{' and '.join(bundle.inputs)}{caps}, fitted on {figures['profiles']}.\n"
        f"{_allowance(manifest.uncertainty)}\n"
        f"ε = {certificate.epsilon:.4g}, which shrinks the error by a factor of "
        f"{certificate.rate:.4g} a round or better.\n"
        f"Stable for ε < {certificate.epsilon_max:.4g} (proved on the linear model), and for "
        f"ε < {certificate.epsilon_max_checked:.4g} (checked on AC). "
        f"The paper's bound is {certificate.epsilon_max_paper:.4g}."
    )
    if any(der.priority == "reactive" and der.s_kva for der in study.ders):
        click.echo("While reactive priority clips an inverter's power, stability is only checked.")
    if study.spec.training.tune:
        print_tuning(study, manifest.tuning, figures)


def _allowance(uncertainty: dict[str, float]) -> str:
    if not any(uncertainty.values()):
        return "They take the meters and the feeder model as exact; see [uncertainty] in a study."
    return (
        f"They allow for meters off by ±{uncertainty['meter_bias_pu']:g} p.u., the source by "
        f"±{uncertainty['source_pu']:g} p.u. and line impedances by "
        f"±{100 * uncertainty['impedance_share']:g} %."
    )
