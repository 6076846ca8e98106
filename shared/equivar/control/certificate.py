"""When the fleet converges, and how fast. The derivation is in docs/method/method.md.

It sharpens the bound of the paper's section V, Proposition 1, which is `epsilon_max_paper`.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from equivar.arrays import ComplexArray, Flags, Matrix, Vector
from equivar.errors import CertificateError, counted

_SUPPORT_LINES = 32
"""Tangents around the numerical range. Their polygon is at most about 0.1 % larger than it."""
_GAIN_MARGIN = 1.2
"""The default ε is the fastest one for a loop gain this much above the worst one checked."""

_STEPS_PER_FILTER = 256
"""Along half of a filter's circle. The gaps then cost about 0.3 % of the loop gain."""


@dataclass(frozen=True, eq=False)
class Loop:
    """What stability needs of A = √M·X·√M: its norm, and corners around its numerical range.

    For symmetric X the corners are just A's extreme eigenvalues.
    """

    corners: ComplexArray
    norm: float

    @classmethod
    def of(cls, reactance: Matrix, slopes: Vector) -> "Loop":
        """`reactance` [D, D] is dv/dq in p.u. per kvar; `slopes` [D] are in kvar per p.u."""
        root = np.sqrt(slopes)
        gain = root[:, None] * reactance * root
        even, odd = (gain + gain.T) / 2, (gain - gain.T) / 2
        low, high = np.linalg.eigvalsh(even)[[0, -1]]
        skew = float(np.linalg.norm(odd, 2))
        if skew <= 1e-2 * max(high, 1.0):  # a bounding box loses next to nothing, and is cheap
            corners = np.array([0, low + 1j * skew, high + 1j * skew])
        else:
            angles = np.linspace(0, np.pi, _SUPPORT_LINES + 1)
            turned = (np.cos(a) * even - 1j * np.sin(a) * odd for a in angles)
            support = np.array([np.linalg.eigvalsh(matrix)[-1] for matrix in turned])
            along = (support[1:] - support[:-1] * np.cos(angles[1])) / np.sin(angles[1])
            corners = np.append((support[:-1] + 1j * along) * np.exp(1j * angles[:-1]), 0)
        return cls(corners, float(np.linalg.norm(gain, 2)))

    def scaled(self, factor: float) -> "Loop":
        return Loop(self.corners * factor, self.norm * factor)

    def largest_stable_step(self, delay_rounds: int = 0) -> float:
        """Bound on ε below which the fleet converges from any start; 0 if none can be shown.

        For symmetric X this is 2/(1 + λ·(1 + 2·delay)). Each DER's measurement may be late by any
        number of rounds up to `delay_rounds`, and that number may change from round to round.
        """
        margins = 2.0 - np.abs(self.corners) + self.corners.real
        if margins.min() <= 0:
            return 0.0
        bounds = margins / (1.0 + self.corners.real + 2 * delay_rounds * self.norm)
        return float(bounds.min()) * (1 - 1e-12)  # rounding must never admit the bound itself

    def rate(self, epsilon: float, delay_rounds: int = 0) -> float:
        """Factor by which the distance to equilibrium shrinks per round; 1 or more proves nothing.

        For symmetric X and no delay this is max(1 − ε, |1 − ε − ελ|).
        """
        keep, size, real = 1.0 - epsilon, np.abs(self.corners), self.corners.real
        root = np.sqrt(np.maximum((epsilon * size) ** 2 + 4 * keep * (keep - epsilon * real), 0))
        undelayed_rate = float((epsilon * size + root).max() / 2)
        if delay_rounds == 0 or undelayed_rate >= 1:
            return undelayed_rate
        low, high = max(undelayed_rate, 1e-3), 1.0
        for _ in range(50):  # the circle criterion on |z| = ρ, less the gain of the delay error
            rho = (low + high) / 2
            centre, radius = np.array([keep, rho]) * epsilon / (rho**2 - keep**2)
            lag = sum(rho**-k for k in range(1, delay_rounds + 1))
            error = epsilon * self.norm * (abs(1 - centre) + radius) * lag
            holds = 1 + (centre * real - radius * size).min() > error
            low, high = (low, rho) if holds else (rho, high)
        return high


@dataclass(frozen=True)
class Certificate:
    """How fast a set of curves may move and still converge from any start. See `certify_curves`.

    Attributes:
        epsilon: The step size that was chosen or given.
        epsilon_max: Any ε below this, and at most 1, is proved stable on the linear model.
        epsilon_max_paper: The paper's bound, 2/(1 + ‖X‖·M) for the largest slope M, for comparison.
        rate: The factor by which the distance to equilibrium shrinks in a round at `epsilon`, on
            the linear model. 1 or more proves nothing.
        epsilon_max_checked: As `epsilon_max`, and also on AC sensitivities at the worst scenarios.
            It is 0 if no ε passes that check.
        loop_gain: ‖√M·X·√M‖, for the slopes M and the reactances X among the DERs.
        delay_rounds: The measurement delay that it covers, in rounds of 0.5 s.

    Examples:
        >>> from equivar import certify_curves, droop_curves, load_study
        >>> study = load_study()
        >>> certificate = certify_curves(study, droop_curves(study.ders, study.band)[0])
        >>> certificate.admits(0.1), certificate.warnings(0.1)
        (True, [])
    """

    epsilon: float
    epsilon_max: float
    epsilon_max_paper: float
    rate: float
    epsilon_max_checked: float
    loop_gain: float
    delay_rounds: int = 0

    def __repr__(self) -> str:
        verdict = "certified" if self.admits(self.epsilon) else "NOT certified"
        if self.admits(self.epsilon) and self.epsilon >= self.epsilon_max_checked:
            verdict = "certified on the linear model alone"
        bounds = (
            f"proved below {self.epsilon_max:.3g}, checked below {self.epsilon_max_checked:.3g}"
        )
        delay = f", delay {counted(self.delay_rounds, 'round')}" if self.delay_rounds else ""
        return f"<Certificate: ε = {self.epsilon:.3g} is {verdict}; {bounds}{delay}>"

    def admits(self, epsilon: float) -> bool:
        """Whether that step size is proved stable."""
        return 0 < epsilon <= 1 and epsilon < self.epsilon_max

    def warnings(self, epsilon: float) -> list[str]:
        """What to say before a run at `epsilon`. Nothing, if it is below both bounds."""
        if not self.admits(epsilon):
            return [
                f"ε = {epsilon:g} was forced, and is outside the certificate, which needs "
                f"ε < {self.epsilon_max:.3g}."
            ]
        if epsilon < self.epsilon_max_checked:
            return []
        needs = f"needs ε < {self.epsilon_max_checked:.3g}."
        if not self.epsilon_max_checked:
            needs = (
                "passes no ε, as happens where reactive priority lets q take nearly all of s_kva "
                "in the sun. If so, keep the q limits within 90 % of s_kva."
            )
        return [
            f"ε = {epsilon:g} is certified on the linear model alone, and the fleet may "
            f"oscillate. The check on AC power flows {needs}"
        ]

    def require(self, epsilon: float, origin: str) -> None:
        """Raise unless `epsilon` is inside the certificate. `origin` says whose it is."""
        if not self.admits(epsilon):
            raise CertificateError(
                f"{origin}: ε = {epsilon:g} is outside the certificate, which needs "
                f"0 < ε < {self.epsilon_max:.6g} and ε ≤ 1. Use a smaller ε, train for this one, "
                "or pass --force."
            )


def certify(
    reactance: Matrix,
    slopes: Vector,
    checked: Iterable[Matrix] = (),
    epsilon: float | None = None,
    delay_rounds: int = 0,
) -> Certificate:
    """The certificate of curves with the largest `slopes` on a feeder with DER block `reactance`.

    `checked` are AC sensitivities. Without `epsilon`, a fast one that is safe on all of them is
    chosen. A given `epsilon` is recorded as it is: ask `admits` whether it is stable.
    """
    proved = Loop.of(reactance, slopes)
    loops = [proved, *(Loop.of(matrix, slopes) for matrix in checked)]
    bound = min(loop.largest_stable_step(delay_rounds) for loop in loops)
    if epsilon is None:
        if bound == 0:
            raise CertificateError(
                "no ε can be certified: the curves are too steep for the coupling between phases."
            )
        steps = np.minimum(1.0, bound * np.linspace(0.3, 0.995, 140 if not delay_rounds else 15))
        worst = max(loops, key=lambda loop: loop.norm).scaled(_GAIN_MARGIN)
        if worst.largest_stable_step(delay_rounds) <= steps[0]:
            worst = min(loops, key=lambda loop: loop.largest_stable_step(delay_rounds))
        epsilon = float(min(steps, key=lambda step: worst.rate(step, delay_rounds)))
    return Certificate(
        epsilon=epsilon,
        epsilon_max=proved.largest_stable_step(delay_rounds),
        epsilon_max_paper=2.0 / (1.0 + float(np.linalg.norm(reactance, 2) * slopes.max())),
        rate=proved.rate(epsilon, delay_rounds),
        epsilon_max_checked=bound,
        loop_gain=proved.norm,
        delay_rounds=delay_rounds,
    )


def converges(matrix: Matrix, slopes: Vector, epsilons: Vector, delay_rounds: int = 0) -> bool:
    """The circle criterion where each channel has a step size of its own.

    It asks that I + A·G(z) have a positive Hermitian part all round the unit circle, where G holds
    the filters ε/(z − 1 + ε). What can happen between the points tried is taken from the margin.
    """
    root = np.sqrt(slopes)
    gain = root[:, None] * matrix * root
    norm, fastest = float(np.linalg.norm(gain, 2)), float(epsilons.max())
    between_points = np.pi / (2 * _STEPS_PER_FILTER) / (2 - fastest)
    delay_error = 2 * delay_rounds * fastest / (2 - fastest)
    margin = np.eye(len(gain)) * (1 - norm * (between_points + delay_error))
    half_circle = np.exp(1j * np.linspace(0, np.pi, _STEPS_PER_FILTER + 1))
    for epsilon in np.unique(epsilons).tolist():
        filtered = (1 - epsilon + half_circle) / (2 - epsilon)
        for z in 1 - epsilon + epsilon / filtered:
            loop = gain * (epsilons / (z - 1 + epsilons))
            if np.linalg.eigvalsh(margin + (loop + loop.conj().T) / 2)[0] <= 0:
                return False
    return True


def loop_matrix(dv_dq: Matrix, dv_dp: Matrix | None, curtailing: Flags) -> Matrix:
    """[K, K] what takes the place of X where the DERs marked in `curtailing` [D] have a cap.

    That is [[X, R], [X, R]], as derived in docs/method/curtailment.md. The criterion holds under
    any diagonal scaling, and this one, by √(Rₙₙ/Xₙₙ) on each p, makes the matrix nearly symmetric.
    """
    if not curtailing.any():
        return dv_dq
    if dv_dp is None:
        raise ValueError("this plant gives no sensitivities to p, which a cap on p needs")
    readers = np.r_[np.arange(len(dv_dq)), np.flatnonzero(curtailing)]
    stacked = np.hstack([dv_dq, dv_dp[:, curtailing]])[readers]
    own_x, own_r = np.diag(dv_dq)[curtailing], np.diag(dv_dp)[curtailing]
    ratios = np.divide(own_r, own_x, np.ones_like(own_r), where=(own_x > 0) & (own_r > 0))
    scale = np.r_[np.ones(len(dv_dq)), np.sqrt(ratios)]
    return np.asarray(scale[:, None] * stacked / scale)
