"""The differences that the guard finds, and a note for each kind of them."""

from collections.abc import Collection, Sequence

import numpy as np

from equivar.arrays import ComplexArray
from equivar.errors import listing

_DIFFERS = "OpenDSS's own run of the model differs from Equivar's"
_POWER = f"{_DIFFERS} in the power of {{}}."
_POSITION = f"{_DIFFERS} in the position of {{}}."
_VOLTAGE = f"{_DIFFERS} in the voltage at {{}}, though every load and generator agrees."
_TWO_SOLUTIONS = (
    "The kvar of {} jumps at its Vminpu or Vmaxpu, so beside that voltage there are two power "
    "flows, and OpenDSS may find the other one."
)
_SWITCHED = f"{_DIFFERS} in the state of {{}}."
_UNSOLVED = "What is played back for {} may be wrong."


class Findings:
    """Each kind keeps all the names, and the values of its largest difference."""

    def __init__(self, explained: Collection[str]) -> None:
        self._explained = explained
        self._names: dict[str, dict[str, float]] = {}
        self._largest: dict[str, tuple[float, str]] = {}

    def power(self, name: str, when: str, theirs: ComplexArray, ours: ComplexArray) -> None:
        """From what is drawn through each of the element's nodes."""
        if name in self._explained:
            return
        gaps, n = np.abs(theirs - ours), int(np.abs(theirs - ours).argmax())
        total_gap = abs(theirs.sum() - ours.sum())
        verb, sign = ("draws", 1) if name.startswith("load.") else ("gives", -1)
        there, here, part = theirs.sum(), ours.sum(), name
        if total_gap < gaps[n] / 2:
            there, here, part = theirs[n], ours[n], f"one phase of {name}"
        values = f"{_kva(sign * there)} in OpenDSS, and {_kva(sign * here)} in Equivar"
        self._add(_POWER, [name], max(total_gap, gaps[n]), f"{when}, {part} {verb} {values}.")

    def position(self, name: str, when: str, theirs: float, ours: float) -> None:
        values = f"{theirs:.4g} in OpenDSS, and at {ours:.4g} in Equivar"
        self._add(_POSITION, [name], abs(theirs - ours), f"{when}, {name} is at {values}.")

    def voltage(
        self, node: str, when: str, theirs: float, ours: float, jumping: Sequence[str]
    ) -> None:
        """`jumping` are the loads whose two solutions can account for it."""
        here = f"{ours:.5f} in Equivar" if np.isfinite(ours) else "Equivar finds no power flow"
        values = f"{when}, {node} is at {theirs:.5f} p.u. in OpenDSS, and {here}."
        kind, gap_pu = _TWO_SOLUTIONS if jumping else _VOLTAGE, np.nan_to_num(ours - theirs, nan=1)
        self._add(kind, jumping or [node], abs(gap_pu), values)

    def switched(self, names: Sequence[str], when: str) -> None:
        self._add(
            _SWITCHED, names, 0.0, f"{when}, {names[0]} operates in OpenDSS, and never in Equivar."
        )

    def unsolved(self, played_back: Sequence[str], when: str) -> None:
        if played_back:
            cause = "OpenDSS's own run does not converge, or its controls do not come to rest"
            self._add(_UNSOLVED, played_back, 0.0, f"{when}, {cause}.")

    def notes(self) -> tuple[str, ...]:
        return tuple(
            f"{kind.format(listing(sorted(sizes, key=lambda name: -sizes[name])))} "
            + self._largest[kind][1]
            for kind, sizes in self._names.items()
        )

    def _add(self, kind: str, names: Sequence[str], size: float, values: str) -> None:
        sizes = self._names.setdefault(kind, {})
        sizes |= {name: max(size, sizes.get(name, 0.0)) for name in names}
        if kind not in self._largest or size > self._largest[kind][0]:
            self._largest[kind] = size, values


def _kva(kva: complex) -> str:
    kw, kvar = (f"{round(part, 3) + 0.0:,.6g}" for part in (kva.real, kva.imag))
    return f"{kw} kW and {kvar} kvar"
