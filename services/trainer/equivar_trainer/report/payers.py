"""The energy that each DER gave up, as the cells of a table."""

from collections.abc import Sequence

from equivar.metrics import amount
from equivar.simulation.results import Run


def percent(share: float) -> str:
    return f"{100 * share:.1f} %"


def worst_share(run: Run) -> float:
    return float(run.curtailment.der_share.max()) if run.curtailment else 0.0


def payer_rows(runs: Sequence[Run], by: Run) -> list[list[str]]:
    """Each DER's id and a cell for each run, from the DER that loses the largest share in `by`."""

    def cell(run: Run, n: int) -> str:
        if run.curtailment is None:
            return "–"
        kwh = round(float(run.curtailment.der_kwh[n]), 3) + 0.0  # never "-0.000"
        return f"{amount(kwh)} ({percent(run.curtailment.der_share[n])})"

    shares = by.curtailment.der_share.tolist() if by.curtailment else [0.0] * len(by.der_ids)
    order = sorted(range(len(shares)), key=lambda n: -shares[n])
    return [[by.der_ids[n], *(cell(run, n) for run in runs)] for n in order]
