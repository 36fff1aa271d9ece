"""The EB null test. The CMB has no EB, and an error in the polarisation angles makes some.

Turning the polarisation by α, Q + iU → e^(2iα) (Q + iU), gives C_ℓ^EB = ½ sin 4α (C_ℓ^EE − C_ℓ^BB). It also moves
sin² 2α of that difference from EE into BB, where it looks like tensors.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from taumpi.arrays import Matrix, Vector
from taumpi.inference.checks.noise_modes import MapNoise
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.tails import DRAWS, either_tail
from taumpi.inference.checks.verdicts import MAX_SHIFT, SIGNIFICANT, Check, judged, not_applicable
from taumpi.sky.harmonics import mode_ells, sum_over_m
from taumpi.spectra.terms import B_OF_A, B_OF_B, E_OF_A, E_OF_B

BATCHES = 8  # in which the modes are drawn, to save memory
ANGLES = np.radians(np.linspace(-45, 45, 9001))  # among which the best is sought


def _eb(reference: Reference, first: Mapping[str, Matrix], second: Mapping[str, Matrix]) -> Matrix:
    """Return the coupled EB (sky, checked ℓ) from the weighted modes (mode, sky) of maps A and B, by slot."""
    products = first[E_OF_A] * second[B_OF_B] + first[B_OF_A] * second[E_OF_B]
    return sum_over_m(products, axis=0)[reference.ell - 2].T.astype(float)


def _response(reference: Reference) -> Vector:
    """Return the mean of `_eb` if the sky has C_ℓ^EB = C_ℓ^EE − C_ℓ^BB."""
    modes = reference.estimator.modes
    template = (reference.cl["EE"] - reference.cl["BB"])[mode_ells(modes.band_limit)]
    of_modes = np.zeros(len(modes.response[E_OF_A]))
    for first, second in ((E_OF_A, B_OF_B), (B_OF_A, E_OF_B)):
        first_to_e, first_to_b = np.split(modes.response[first], 2, axis=1)
        second_to_e, second_to_b = np.split(modes.response[second], 2, axis=1)
        of_modes += (first_to_e * second_to_b + first_to_b * second_to_e) @ template
    return sum_over_m(of_modes)[reference.ell - 2]


def _null_draws(reference: Reference) -> Matrix:
    """Return `_eb` of simulated skies whose angles are right."""
    batches = []
    for _ in range(BATCHES):
        modes = reference.simulator.draw_modes(reference.mode_factor, DRAWS // BATCHES, reference.rng)
        batches.append(_eb(reference, modes, modes))
    return np.concatenate(batches)


def _turned_back(reference: Reference, maps: Sequence[MapNoise], angles: Vector) -> Matrix:
    """Return `_eb` (angle, ℓ) of the data once they have been turned by minus each of the `angles`, in radians."""
    # EB is quadratic in the maps, so it is c₀ + c₁ cos 4α + c₂ sin 4α, which three angles fix.
    nodes = np.radians([0, 30, 60])
    modes = []
    for letter, noisy_map in zip("AB", maps, strict=True):
        q, u = np.split(noisy_map.pixels, 2)
        turned = np.outer(np.exp(-2j * nodes), q + 1j * u)
        modes.append(reference.estimator.weigh(letter, None, np.hstack([turned.real, turned.imag])))

    def terms(alpha: Vector) -> Matrix:
        return np.column_stack([np.ones_like(alpha), np.cos(4 * alpha), np.sin(4 * alpha)])

    return terms(angles) @ np.linalg.solve(terms(nodes), _eb(reference, *modes))


def _best_angle(residual: Vector, scatter: float) -> tuple[float, float]:
    """Return the angle nearest to zero that leaves no EB, and its error, from the `residual` at each of ANGLES."""
    crossings = np.flatnonzero(np.diff(np.sign(residual)))
    best = crossings[np.abs(ANGLES[crossings]).argmin()] if len(crossings) else np.abs(residual).argmin()
    slope = abs(np.gradient(residual, ANGLES)[best])
    return float(ANGLES[best]), min(scatter / max(slope, 1e-300), ANGLES[-1])


def eb_null(reference: Reference, maps: Sequence[MapNoise]) -> Check:
    """Test EB for the shape that a wrong angle gives it. The data's own E modes turn its amplitude into an angle."""
    if B_OF_A not in reference.estimator.weights:
        return not_applicable("eb_null", "The mask leaves too little to tell E from B.")
    drawn_spectra = _null_draws(reference)
    weights = np.linalg.solve(np.atleast_2d(np.cov(drawn_spectra.T)), _response(reference))
    drawn = drawn_spectra @ weights
    observed = _turned_back(reference, maps, np.zeros(1)) @ weights
    pte = float(either_tail(drawn[:, None], observed)[0])
    residual = _turned_back(reference, maps, ANGLES) @ weights - drawn.mean()
    angle, error = _best_angle(residual, float(drawn.std()))
    moved_power = np.sin(2 * angle) ** 2 * (reference.cl["EE"] - reference.cl["BB"])[reference.ell]
    shift = abs(float(reference.shift(moved_power)))
    in_degrees = f"{np.degrees(angle):+.2f}° ± {np.degrees(error):.2f}°"
    finding = f"EB is best fitted by polarisation angles that are off by {in_degrees}."
    advice = (
        f"That moves {reference.parameter} by {shift:.2g}σ. Calibrate the angles, or turn Q + iU of both maps by "
        "exp(−2iα) with this angle α. A foreground can have EB too."
    )
    return judged("eb_null", pte < SIGNIFICANT and shift > MAX_SHIFT, finding, advice, pte=pte)
