"""Likelihoods tabulated as Cobaya's low-ℓ EE is: ln L for ℓ = 2–29 in rows of int(D_ℓ / 10⁻⁴ µK²)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from taumpi.arrays import Matrix, dl_factor
from taumpi.likelihoods.base import Likelihood
from taumpi.likelihoods.simlow import SimLow

ROWS, STEP, LMAX = 3000, 1e-4, 29


@dataclass(frozen=True, kw_only=True)
class Table(Likelihood):
    method = "table"
    values: Matrix  # (row, ℓ − 2)

    def log_likelihood(self, cls: Mapping[str, ArrayLike]) -> float:
        rows = self._theory(cls)["EE"][self.ell] * dl_factor(self.ell) / STEP
        if not ((rows >= 0) & (rows < len(self.values))).all():
            return -np.inf
        return float(self.values[rows.astype(int), self.ell - 2].sum())


def tabulate(likelihood: SimLow) -> Matrix:
    """Return SimLow at the middle of each row. Multipoles that it leaves out are flat."""
    ell = likelihood.ell
    values = np.zeros((ROWS, max(LMAX, likelihood.lmax) - 1))
    values[:, ell - 2] = likelihood.by_multipole((np.arange(ROWS)[:, None] + 0.5) * STEP / dl_factor(ell))
    return values[:, : LMAX - 1]
