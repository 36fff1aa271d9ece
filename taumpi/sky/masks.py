"""Galactic cuts, and maps of weights at another resolution."""

import numpy as np

from taumpi.arrays import Array, Mask, Vector
from taumpi.sky.harmonics import directions, grid, nside_of


def galactic_mask(nside: int, fsky: float) -> Mask:
    """Keep the `fsky` of pixels at the highest |b|. In the ring at the cut, those towards the anticentre are kept."""
    x, _, z = directions(nside).round(9).T
    mask = np.zeros(len(z), bool)
    mask[np.lexsort((x, -np.abs(z)))[: round(fsky * len(z))]] = True
    return mask


def galactic_taper(sin_latitude: Array, fsky: float, width_deg: float) -> Array:
    """Return weights that rise from 0 to 1 over `width_deg`, centred on the cut that keeps `fsky`."""
    if fsky >= 1:
        return np.ones_like(sin_latitude)
    distance = np.degrees(np.arcsin(np.minimum(np.abs(sin_latitude), 1)) - np.arcsin(1 - fsky))
    return (1 + np.sin(np.pi * np.clip(distance / max(width_deg, 1e-9), -0.5, 0.5))) / 2


def to_ring(nested: Array) -> Array:
    """Reorder NESTED maps (..., pixel) to RING."""
    return np.take(nested, grid(nside_of(nested.shape[-1])).ring2nest(np.arange(nested.shape[-1])), axis=-1)


def to_nested(ring: Array) -> Array:
    """Reorder RING maps (..., pixel) to NESTED."""
    return np.take(ring, grid(nside_of(ring.shape[-1])).nest2ring(np.arange(ring.shape[-1])), axis=-1)


def regrade(weights: Vector, nside: int) -> Vector:
    """Average or repeat a scalar RING map to `nside`. Not for Q and U, which it would mix."""
    npix = 12 * nside**2
    if len(weights) == npix:
        return weights
    nested = to_nested(weights)
    if len(weights) > npix:
        return to_ring(nested.reshape(npix, -1).mean(axis=1))
    return to_ring(np.repeat(nested, npix // len(weights)))
