"""The theory over τ and the tensor-to-scalar ratio. At a fixed tensor tilt, C_ℓ(τ, r) = C_ℓ(τ, 0) + r T_ℓ(τ)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.spectra.theory import TheoryGrid, nodes_of

# Below this r the tensors' BB is under lensing's at every ℓ, so ln L is smooth in ln(r + R_SCALE) whatever the noise.
R_SCALE = 1e-4
R_SPACING = 0.25  # of the nodes, in ln(r + R_SCALE)
FEWEST_NODES = 8


def even_in_log(low: float, high: float, count: int) -> Vector:
    """Return values of r that are evenly spaced in ln(r + R_SCALE)."""
    values = np.geomspace(low + R_SCALE, high + R_SCALE, count) - R_SCALE
    return np.concatenate([[low], values[1:-1], [high]])  # the ends are exact


def r_nodes(low: float, high: float) -> Vector:
    """Return the values of r at which ln L is evaluated."""
    span = np.log((high + R_SCALE) / (low + R_SCALE))
    return even_in_log(low, high, max(FEWEST_NODES, int(np.ceil(span / R_SPACING)) + 1))


@dataclass(frozen=True)
class Plane:
    """`theory` holds tensors of `fiducial_r`, and `tensors` is T_ℓ on the same grid. r runs from `low` to `high`."""

    theory: TheoryGrid
    tensors: TheoryGrid
    fiducial_r: float
    low: float
    high: float

    @cached_property
    def r(self) -> Vector:
        """The values of r at which ln L is evaluated."""
        return r_nodes(self.low, self.high)

    @cached_property
    def coarse(self) -> "Plane":
        """The same on the few values of τ through which ln L is splined."""
        nodes = nodes_of(self.theory.tau)
        return replace(self, theory=self.theory.only(nodes), tensors=self.tensors.only(nodes))

    def at_r(self, r: float) -> TheoryGrid:
        """Return the grid in τ at one r. Its fiducial is still the analysis's own."""
        return replace(self.theory, spectra=self.theory.plus(self.tensors, r - self.fiducial_r).spectra)

    def interpolate(self, tau: Vector, r: Vector) -> dict[str, Array]:
        """Return the spectra (point, ℓ)."""
        tensors = self.tensors.interpolate(tau)
        excess = (r - self.fiducial_r)[:, None]
        return {name: cl + excess * tensors[name] for name, cl in self.theory.interpolate(tau).items()}
