"""The part of the sky that a map's file has observed."""

from typing import NamedTuple

import numpy as np

from taumpi.arrays import Array, Mask, Vector
from taumpi.dataset.sky import MAX_UNSET_SHARE
from taumpi.files.maps import SkyMap
from taumpi.files.masks import on_other_pixels
from taumpi.sky.degrade import sample_weights
from taumpi.sky.harmonics import grid, nside_of
from taumpi.sky.masks import regrade

FINER = 4  # the edge of the observed sky is followed on pixels this much finer than the analysis's
MOST_FILLED = 0.1  # of such a pixel. One with more of its data unset counts as unobserved


class Coverage(NamedTuple):
    """The observed pixels, in the frame of the map's file."""

    observed: Mask
    coordinates: str

    def on(self, nside: int, coordinates: str) -> Vector:
        """Return the observed share of each pixel of another map."""
        return on_other_pixels(self.observed.astype(np.float32), self.coordinates, nside, coordinates)


def unset_pixels(maps: Array) -> Mask:
    """Say which pixels of T, or of Q and U, lack data."""
    return np.isnan(maps[0]) | np.isnan(maps[-1])


def unset_share(unset: Mask, coordinates: str, nside: int) -> Vector:
    """Return the share of each Galactic pixel at `nside` that is unset in a map with these `coordinates`."""
    if coordinates == "galactic":
        return regrade(unset, nside).astype(float)
    fine_nside = min(nside_of(len(unset)), 8 * nside)
    # Label each input pixel with the Galactic analysis pixel that holds its centre.
    labels = sample_weights(grid(nside).vec2pix, fine_nside, coordinates).astype(int)
    unset_counts = np.bincount(labels, regrade(unset, fine_nside), 12 * nside**2)
    return unset_counts / np.maximum(np.bincount(labels, minlength=12 * nside**2), 1)


def lacks_a_region(share: Vector) -> bool:
    """Say whether a map with this `unset_share` lacks more than scattered pixels."""
    return bool(share.max() > MAX_UNSET_SHARE)


def coverage_of(sky_map: SkyMap, nside: int, fine_nside: int | None = None) -> Coverage | None:
    """Return the coverage of a map that is analysed at `nside`, or None if it lacks no more than scattered pixels."""
    unset = unset_pixels(sky_map.fields["P" if "P" in sky_map.fields else "T"])
    if not unset.any() or not lacks_a_region(unset_share(unset, sky_map.coordinates, nside)):
        return None
    fine_nside = fine_nside or min(sky_map.nside, FINER * nside)
    return Coverage(regrade(unset, fine_nside) <= MOST_FILLED, sky_map.coordinates)
