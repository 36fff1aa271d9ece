"""Reionization histories as tables of x_e = n_e / n_H against z, and their optical depths.

τ = ∫ x_e dτ/dz dz, with dτ/dz = σ_T n_H c (1 + z)² / H(z) for one electron a hydrogen atom.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from taumpi.arrays import Matrix, Vector
from taumpi.errors import UserError
from taumpi.spectra.theory import Cosmology

EARLIEST = 50.0  # the redshift above which x_e must be recombination's own
NEUTRAL = 1e-3  # recombination leaves a few 10⁻⁴
MOST_IONISED = 1.25  # helium adds about 0.16 to hydrogen's 1
HYDROGEN_MASS = 1.673575e-27  # kg
HELIUM_OVER_HYDROGEN = 3.9715  # the ratio of the atoms' masses


@dataclass(frozen=True)
class History:
    """x_e is linear between the points, which rise in z from 0, and is neutral above the last."""

    z: Vector
    xe: Vector

    @classmethod
    def checked(cls, z: ArrayLike, xe: ArrayLike) -> Self:
        """Take a caller's table, in either order. Below its first point an ionised x_e stays as it is."""
        z, xe = _as_rows(z, xe)
        if z[0] > z[-1]:
            z, xe = z[::-1], xe[::-1]
        _refuse_impossible(z, xe)
        if z[-1] > EARLIEST:
            z, xe = _ended_at_earliest(z, xe)
        if z[0] > 0:
            return cls(np.append(0, z), np.append(xe[0], xe))
        return cls(z, xe)

    def __call__(self, z: Vector) -> Vector:
        """Return x_e at `z`."""
        return np.interp(z, self.z, self.xe, right=0)


def _as_rows(z: ArrayLike, xe: ArrayLike) -> tuple[Vector, Vector]:
    """Return a caller's table as two finite vectors of one length."""
    try:
        z = np.ma.filled(np.ma.asarray(z, float), np.nan)
        xe = np.ma.filled(np.ma.asarray(xe, float), np.nan)
    except (TypeError, ValueError):
        raise UserError("z and xe must be arrays of real numbers.") from None
    if z.ndim != 1 or z.shape != xe.shape or len(z) < 2:
        raise UserError(f"z and xe must be two rows of one length, at least 2. Their shapes are {z.shape}, {xe.shape}.")
    if not np.isfinite([z, xe]).all():
        raise UserError("z and xe must be finite: they hold a NaN, an infinity or a masked value.")
    return z, xe


def _refuse_impossible(z: Vector, xe: Vector) -> None:
    stalls = np.diff(z) <= 0
    if stalls.any() or z[0] < 0:
        where = z[stalls.argmax() + 1] if stalls.any() else z[0]
        raise UserError(f"z must be sorted, not negative, and have no value twice. See z = {where:g}.")
    is_wrong = (xe < -1e-9) | (xe > MOST_IONISED)
    if is_wrong.any():
        raise UserError(
            f"xe is {xe[is_wrong][0]:g} at z = {z[is_wrong][0]:g}. It is n_e / n_H: from 0 to 1.08 with singly ionised "
            "helium, and 1.16 with doubly ionised."
        )
    if z[0] > 0 and xe[0] < 0.99:
        raise UserError(f"the table starts at z = {z[0]:g} with xe = {xe[0]:g}. Take it down to z = 0.")


def _ended_at_earliest(z: Vector, xe: Vector) -> tuple[Vector, Vector]:
    """Cut a table off at EARLIEST. It must be neutral from there on."""
    early = np.interp([EARLIEST, *z[z > EARLIEST]], z, xe)
    if early.max() > NEUTRAL:
        raise UserError(
            f"xe reaches {early.max():.2g} above z = {EARLIEST:g}. Give reionization alone, and end the "
            f"table by z = {EARLIEST:g}: recombination is added to it."
        )
    kept = z < EARLIEST
    return np.append(z[kept], EARLIEST), np.append(xe[kept], early[0])


@dataclass(frozen=True)
class Background:
    """What turns a history into an optical depth."""

    z: Vector
    rate: Vector  # dτ/dz for x_e = 1
    helium: float  # n_He / n_H

    @classmethod
    def of(cls, cosmology: Cosmology) -> Self:
        """Return the background of a cosmology, from CAMB's H(z)."""
        import camb

        cosmology.z_re(0.06)  # this names a parameter that CAMB refuses
        parameters = cosmology.parameters(0.06, lensed=False)
        z = np.linspace(0, EARLIEST + 1, 1021)
        per_second = 1e3 / (1e6 * scipy.constants.parsec)  # in 1 km/s/Mpc
        baryons = parameters.ombh2 * 3 * (100 * per_second) ** 2 / (8 * np.pi * scipy.constants.G)
        thomson = scipy.constants.value("Thomson cross section")
        hydrogen = baryons * (1 - parameters.YHe) / HYDROGEN_MASS  # n_H today, in m⁻³
        hubble = camb.get_background(parameters, no_thermo=True).hubble_parameter(z) * per_second
        helium = parameters.YHe / (HELIUM_OVER_HYDROGEN * (1 - parameters.YHe))
        return cls(z, thomson * hydrogen * scipy.constants.c * (1 + z) ** 2 / hubble, helium)

    def quadrature(self, corners: Vector, low: float = 0, high: float = np.inf) -> tuple[Vector, Vector]:
        """Return z and weights such that τ(low, high) is weights · x_e(z), for any x_e with these corners."""
        edges = np.unique(np.clip(np.concatenate([corners, self.z]), low, min(high, self.z[-1])))
        nodes, weights = np.polynomial.legendre.leggauss(2)
        half = np.diff(edges)[:, None] / 2
        z = (edges[:-1, None] + half * (1 + nodes)).ravel()
        return z, (half * weights).ravel() * np.interp(z, self.z, self.rate)

    def optical_depth(self, history: History, low: float = 0, high: float = np.inf) -> float:
        """Return the τ that a history gives between the redshifts `low` and `high`."""
        z, weights = self.quadrature(history.z, low, high)
        return float(weights @ history(z))

    def smoothed(self, history: History, step: float) -> History:
        """Return it with no edge sharper than `step`, and a neutral end. Averages weighted by dτ/dz keep τ."""
        if history.xe[-1] < NEUTRAL and np.diff(history.z).min() >= step:
            return history
        corners = step * np.arange(np.ceil(history.z[-1] / step) + 2)
        z, weights = self.quadrature(np.append(history.z, corners), high=corners[-1])
        below, share = np.divmod(z / step, 1)

        def gathered(values: Vector) -> Vector:
            """Share each value between the corners on either side of it."""
            from_above = np.bincount(below.astype(int), (1 - share) * values, len(corners))
            from_below = np.bincount(below.astype(int) + 1, share * values, len(corners))
            return from_above + from_below

        return History(corners, gathered(weights * history(z)) / gathered(weights))

    def thinned(self, history: History, count: int) -> History:
        """Return the nearest history of `count` points. A least-squares fit, weighted by dτ/dz, keeps τ as it is."""
        if len(history.z) <= count:
            return history
        kept = [0, len(history.z) - 1]
        while len(kept) < count:
            miss = np.abs(history.xe - np.interp(history.z, history.z[kept], history.xe[kept]))
            # The longest stretch with the worst miss is cut next, so that a rough table is thinned evenly.
            stretch = np.searchsorted(kept, np.arange(len(miss)), "right").clip(1, len(kept) - 1) - 1
            cost = miss * np.diff((1 + history.z[kept]) ** 1.5)[stretch]
            if cost.max() < 1e-9:
                break
            kept = sorted([*kept, int(cost.argmax())])
        corners = history.z[kept]
        z, weights = self.quadrature(history.z, high=history.z[-1])
        design = tents(corners, z)
        weighted = design * weights
        return History(corners, np.linalg.solve(weighted @ design.T, weighted @ history(z)))


def tents(corners: Vector, z: Vector) -> Matrix:
    """Return, for each corner, the linear interpolation at `z` of 1 there and 0 at the others."""
    return np.array([np.interp(z, corners, row, right=0) for row in np.eye(len(corners))])
