"""The analog beams that maximize the expected sum rate.

For user channels h_k ~ CN(0, R_k) in units of the noise, E log det(I + H^H Q Q^H H) is close to its
deterministic equivalent (Couillet and Debbah, Random Matrix Methods for Wireless Communications, chapter 6):

    min over x of  log det(I + sum exp(-x_k) Q^H R_k Q) + sum (x_k - 1 + exp(-x_k)),

where x_k comes out as ln(1 + SINR_k). So the best Q spans eigenvectors of sum R_k / (1 + SINR_k): a user
counts for less the better it is served, and a weak one is not starved. Jumping to those eigenvectors would
overshoot, so Q climbs by steps of subspace iteration, and x follows by Newton's method.
"""

from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.link.covariance import CovarianceSet, dft_beams

# Subspace iteration gains the ratio of two eigenvalues in each step, and spare columns widen that ratio.
SPARE_COLUMNS = 12
COLD_SUBSPACE_STEPS = 8
# The climb ends when a step adds less than this share of the rate, far below what a score can show.
SETTLED_GAIN = 3e-5
MOST_CLIMB_STEPS = 24
# Steps 1.8 times as long as plain subspace iteration's converged fastest on Table I with 16 users.
FIRST_DAMPING = -0.45
# From the last sweep's beams, this many steps came within 0.05% of the full climb's rate there. More are
# taken only while each gains that much.
WARM_STEPS, QUICK_GAIN = 4, 5e-4
# From a fresh start, these came within 0.2% of the better of two full climbs, on Table I and on six dense
# channel sets at 10 and 25 dB. On UMi at 10 dB that last bit of rate costs 0.2 dB of nMSE.
COLD_STEPS = 8
# Newton's step in x is cut to this length, since the quadratic model of exp(-x) holds no further.
LONGEST_STEP = 1.5
# The rate's error is of second order in that of x, so a last step this short leaves none that matters.
SETTLED_STEP = 0.1
# x is at most ln of the highest SNR, about 21, so this many of the longest steps reach it.
MOST_NEWTON_STEPS = 20
# Added to a matrix in units of the noise, to keep its rank where a covariance has less.
RIDGE = 1e-6


class Design(NamedTuple):
    beams: np.ndarray
    """(antenna, chain) orthonormal."""
    x: np.ndarray
    """(user,) ln(1 + SINR)."""
    rate: float
    """The deterministic equivalent, in nats."""


def evaluate(users: CovarianceSet, beams: np.ndarray, x: np.ndarray | None = None) -> Design:
    """The rate behind orthonormal `beams`. `x` is a guess, from beams that are alike."""
    from scattermap.blocks.dsp.link.rate_beams_kernels import newton_step, rate_at

    behind = users.behind(beams)
    if x is None:
        x = np.log1p(np.einsum("kii->k", behind).real.clip(0)) / 2
    for _ in range(MOST_NEWTON_STEPS):
        change = newton_step(behind, x, RIDGE)
        longest = np.abs(change).max()
        x = np.maximum(x + change / max(1, longest / LONGEST_STEP), 0)
        if longest < SETTLED_STEP:
            break
    return Design(beams, x, rate_at(behind, x))


def climb(
    users: CovarianceSet, design: Design, steps: int = MOST_CLIMB_STEPS, most: int = MOST_CLIMB_STEPS
) -> Design:
    """A design with at least the rate of the given one, near a local maximum.

    After `steps` it goes on only while it gains quickly, up to the `most`.
    """
    damping = FIRST_DAMPING
    for step in range(1, most + 1):
        beams = design.beams
        pulled = users.apply(np.exp(-design.x), beams) + RIDGE * beams
        # More of the part within the present span makes the step shorter.
        pulled += damping * (beams @ (beams.conj().T @ pulled))
        tried = evaluate(users, np.linalg.qr(pulled)[0], design.x)
        gain = tried.rate - design.rate
        if gain > 0:
            design = tried
        else:
            damping = 2 * damping + 1  # Half the step.
        if abs(gain) <= (SETTLED_GAIN if step < steps else QUICK_GAIN) * design.rate:
            break
    return design


def leading(users: CovarianceSet, gains: np.ndarray, chains: int, guess: np.ndarray | None) -> np.ndarray:
    """(antenna, chain) nearly the leading eigenvectors of sum gains[k] R_k, with no N^3 cost.

    Subspace iteration starts from the strongest DFT beams, and from a `guess` if there is one.
    """
    antennas = users.lags.shape[1]
    strongest = np.argsort(-users.dft_powers(gains), kind="stable")
    basis = dft_beams(antennas, strongest[: SPARE_COLUMNS + (chains if guess is None else 0)])
    if guess is not None:
        basis = np.hstack([guess, basis])
    for _ in range(COLD_SUBSPACE_STEPS if guess is None else 1):
        basis = np.linalg.qr(users.apply(gains, basis) + RIDGE * basis)[0]
    return basis @ np.linalg.eigh(basis.conj().T @ users.apply(gains, basis))[1][:, -chains:]


class Designs(NamedTuple):
    best: Design
    plain: Design
    """The leading eigenvectors of sum R_k, which `best` never falls below."""


def design_beams(users: CovarianceSet, chains: int, last: Designs | None = None) -> Designs:
    """The beams for `users`, in units of the noise. `last` is the previous sweep's, for the same users."""
    if last is None:
        plain = fresh_start(users, chains, weighted=False)
        best = climb(users, fresh_start(users, chains, weighted=True), COLD_STEPS)
    else:
        equal = np.ones(len(users.lags))
        plain = evaluate(users, leading(users, equal, chains, last.plain.beams), last.plain.x)
        best = follow(users, last.best, WARM_STEPS)
    if best.rate < plain.rate:
        best = max(best, climb(users, plain), key=lambda each: each.rate)
    return Designs(best, plain)


def follow(users: CovarianceSet, last: Design, steps: int, most: int = MOST_CLIMB_STEPS) -> Design:
    """Climb on from an earlier sweep's design."""
    return climb(users, evaluate(users, last.beams, last.x), steps, most)


def fresh_start(users: CovarianceSet, chains: int, weighted: bool) -> Design:
    """The leading eigenvectors of sum R_k, or `weighted` by 1 / (1 + ‖R_k‖)."""
    gains = 1 / (1 + users.norms) if weighted else np.ones(len(users.lags))
    return evaluate(users, leading(users, gains, chains, None))
