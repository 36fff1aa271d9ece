"""The approximations that a likelihood can rest on. Each likelihood lists its own, and a check tests each."""

from enum import Enum, auto


class Assumption(Enum):
    """Something that one kind of likelihood takes to be true and another does not."""

    # Each map's own power is the sky's plus that of the noise model. A cross-spectrum does not need this.
    AUTO_POWER = auto()
    # The multipoles above spectra.lmax have their fiducial power.
    FIDUCIAL_ABOVE_LMAX = auto()
    # The true theory is near enough to the fiducial for the path between them not to matter.
    SHORT_PATH = auto()
    # The estimated multipoles are independent of one another.
    INDEPENDENT_MULTIPOLES = auto()
    # What the maps hold below lmin does not leak through the mask into the spectra above it.
    NO_LEAK_FROM_BELOW = auto()
    # The τ grid resolves the posterior, since the likelihood knows τ only at its points.
    FINE_GRID = auto()
