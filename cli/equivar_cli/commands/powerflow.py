from typing import Literal

import click

from equivar.errors import PowerFlowDivergedError
from equivar_cli.options import json_option
from equivar_cli.output import print_json, print_table, warn


@click.command("powerflow")
@click.argument("source", metavar="FEEDER")
@click.option("--model", type=click.Choice(["ac", "linear"]), default="ac", show_default=True)
@json_option
def command(source: str, model: Literal["ac", "linear"], as_json: bool) -> None:
    """Solve a feeder at its nominal load. FEEDER is a built-in name or a file."""
    from equivar.feeder.load import load_feeder
    from equivar.profiles.schedule import nominal

    feeder = load_feeder(source)
    warn(feeder.notes)
    plant, scenario = feeder.plant(model=model), nominal(feeder)
    solved = plant.solve(scenario, scenario.der_kw)
    if not solved.converged[0]:
        raise PowerFlowDivergedError(
            f"{source}: the power flow diverged. The load is more than the feeder can carry; "
            "check the units of loads and impedances."
        )
    voltages = dict(zip(plant.nodes, solved.v_pu[0].tolist(), strict=True))
    loss_kw = float(solved.loss_kw[0])
    lowest = min(voltages, key=voltages.__getitem__)
    if as_json:
        extreme = {"v_min_pu": voltages[lowest], "v_min_bus": lowest}
        print_json({"model": model, "voltages_pu": voltages, "loss_kw": loss_kw, **extreme})
        return
    print_table(["Bus", "Voltage, p.u."], [(bus, f"{v:.6f}") for bus, v in voltages.items()])
    click.echo(f"\nLowest: {voltages[lowest]:.6f} p.u. at bus {lowest}. Loss: {loss_kw:.4f} kW.")
