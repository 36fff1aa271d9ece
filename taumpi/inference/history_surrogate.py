"""A stand-in for CLASS: the spectra as a cubic in what each knot adds to e^τ.

At fixed A_s e^(−2τ), light that scatters once makes E modes that are linear in those increments, and so spectra that
are quadratic. The cubic terms take up the rest.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from math import comb

import numpy as np
import scipy

from taumpi.arrays import Array, Matrix, Vector
from taumpi.inference.knots import Knots, Prior
from taumpi.spectra.theory import SPECTRA

DEGREE = 3
TYPICAL = 0.02  # the unit of the increments
CALLS_A_TERM = 1.5
RIDGE = 0.003  # on the cubic terms, against a weight of 1 for a history of τ = 0.06


def term_count(knots: int) -> int:
    """Return the number of terms in the cubic."""
    return comb(knots + DEGREE, DEGREE)


def design_size(knots: int) -> int:
    """Return the number of calls to CLASS that the fit needs."""
    return round(CALLS_A_TERM * term_count(knots)) + 5


def design(knots: Knots, most_tau: float, rng: np.random.Generator) -> Matrix:
    """Return the fractions at which to call CLASS. τ is drawn first, and most often low, where EE is small."""
    cube = scipy.stats.qmc.LatinHypercube(len(knots.z), seed=rng).random(design_size(len(knots.z)))
    cube[:, 0] **= 2
    return Prior(knots, most_tau)(cube)


@dataclass(frozen=True)
class Cubic:
    """The terms of the cubic, as a function of the knots' ionised fractions."""

    knots: Knots

    @cached_property
    def factors(self) -> Matrix:
        """(term, DEGREE): the knots, from 1, whose increments a term multiplies. 0 stands for none."""
        return np.array(list(combinations_with_replacement(range(len(self.knots.z) + 1), DEGREE)))

    def __call__(self, fractions: Array) -> Array:
        parts = fractions * self.knots.weights
        earlier = np.cumsum(parts[..., ::-1], axis=-1)[..., ::-1] - parts
        increments = np.exp(earlier) * np.expm1(parts) / TYPICAL
        variables = np.concatenate([np.ones_like(parts[..., :1]), increments], axis=-1)
        return variables[..., self.factors].prod(axis=-1)


@dataclass(frozen=True)
class HistorySurrogate:
    """The fitted cubic, which turns ionised fractions into spectra."""

    terms: Cubic
    coefficients: Array  # (spectrum, term, ℓ)

    @classmethod
    def fit(cls, knots: Knots, fractions: Matrix, spectra: Array, emphasis: Vector) -> "HistorySurrogate":
        """Fit `spectra` (history, spectrum, ℓ), with weights that make the errors about one fraction of EE at any τ."""
        terms = Cubic(knots)
        weights = (emphasis * (knots.tau(fractions) / 0.06) ** -3)[:, None]
        penalty = np.diag(RIDGE * terms.factors.all(axis=1))
        system = np.vstack([weights * terms(fractions), penalty])
        solver = np.linalg.pinv(system)[:, : len(fractions)] * weights.T
        return cls(terms, solver @ spectra.swapaxes(0, 1))

    def __call__(self, fractions: Array) -> dict[str, Array]:
        """Return C_ℓ (..., ℓ) by spectrum."""
        return dict(zip(SPECTRA, self.terms(fractions) @ self.coefficients, strict=True))
