"""Likelihoods tabulated as Cobaya's low-ℓ EE is: ln L for ℓ = 2–29 in rows of int(D_ℓ / 10⁻⁴ µK²)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from taumpi.arrays import Array, Matrix, Spectra, dl_factor
from taumpi.likelihoods.base import Likelihood
from taumpi.likelihoods.simlow import SimLow
from taumpi.spectra.tensors import Plane

ROWS = 3000
STEP = 1e-4  # in D_ℓ, µK²
LMAX = 29


@dataclass(frozen=True, kw_only=True)
class Table(Likelihood):
    """A likelihood of EE that is looked up in a table, one multipole at a time."""

    method = "table"
    assumes = frozenset()
    values: Matrix  # (row, ℓ − 2)

    def log_likelihood(self, cls: Mapping[str, ArrayLike]) -> float:
        rows = self._theory(cls)["EE"][self.ell] * dl_factor(self.ell) / STEP
        if not ((rows >= 0) & (rows < len(self.values))).all():
            return -np.inf
        return float(self.values[rows.astype(int), self.ell - 2].sum())

    def over_plane(self, plane: Plane) -> Callable[[Spectra], Array]:
        """A table holds its own data, and takes no notice of the skies."""
        values = [self.log_likelihoods({"EE": plane.at_r(r).spectra["EE"]}) for r in plane.r]
        return lambda _: np.transpose(values)[None]


def tabulate(likelihood: SimLow) -> Matrix:
    """Return SimLow at the middle of each row. Multipoles that it leaves out are flat."""
    ell = likelihood.ell
    values = np.zeros((ROWS, max(LMAX, likelihood.lmax) - 1))
    dl = (np.arange(ROWS)[:, None] + 0.5) * STEP
    values[:, ell - 2] = likelihood.by_multipole(dl / dl_factor(ell))
    return values[:, : LMAX - 1]
