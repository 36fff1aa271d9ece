"""Simulated spectra without maps: the weighted modes are Gaussian, so they are drawn directly.

The cost is one factorisation at each τ and one triangular product a realisation, all in float32. Forming the covariance
would cost as much as factorising it, so a grid of τ has expansions.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg.blas import ssyrk, strmm
from scipy.linalg.lapack import spotrf

from taumpi.arrays import Array, Matrix, Spectra, Vector, add_to_diagonal, mirrored
from taumpi.errors import UserError
from taumpi.sky.harmonics import mode_count, mode_ells, modes_of
from taumpi.spectra.estimator import Modes, Unmixing, slots_in
from taumpi.spectra.expansion import ROWS, Block, Expansion, Shapes, quickest_shapes
from taumpi.spectra.normals import unit_normals

# A cut sky leaves combinations of modes with no variance, which float32 cannot factorise. Each mode gets
# independent noise of this fraction of its variance: the first that suffices.
JITTERS = (1e-5, 1e-4, 1e-3)
# A multipole's departure from the fiducial is skipped if all those skipped change no mode's variance by more
# than this fraction. That moves a spectrum by under 10⁻³ of its error, and halves the cost of the covariance.
NEGLIGIBLE = 1e-4
PANEL = 384  # sky modes that are scaled at a time: enough for a matrix product's full rate, and no large copy
Expansions = Mapping[str, Expansion]  # by spectrum. They save time, and are right for any theory


@dataclass(frozen=True)
class Field:
    """The part of the polarised modes that the sky's E, or its B, gives."""

    response: Matrix  # Rᵀ (sky mode, weighted mode)
    gain: Matrix  # R² summed over m, (ℓ from 2, weighted mode)
    fiducial: Vector  # C_ℓ from ℓ = 2

    def add_change(self, covariance: Matrix, change: Vector, variance: Vector) -> Matrix:
        """Add R ΔC Rᵀ to a lower triangle. `variance` is the diagonal that the whole covariance will have."""
        return _with_sky(covariance, self.response, _worth_adding(change, self.gain, variance))


@dataclass(frozen=True)
class Simulator:
    """The law of the weighted modes in float32, stacked by slot and scaled to unit fiducial variance."""

    slots: list[str]
    scale: Vector
    t: Matrix  # Rᵀ of temperature
    e: Field
    b: Field
    noise_and_e: Matrix  # the polarised modes' covariance from noise and the fiducial EE
    from_b: Matrix  # and from the fiducial BB, which changes little but in amplitude
    unmixing: Unmixing

    def factorise(self, theory: Spectra, out: Matrix | None = None, expansions: Expansions | None = None) -> Matrix:
        """Return the lower Cholesky factor of R C Rᵀ + WᵀNW. It overwrites `out`, a float32 Fortran matrix."""
        for jitter in JITTERS:
            covariance = self.covariance(theory, out, expansions)
            add_to_diagonal(covariance, np.float32(jitter) * np.diag(covariance))
            factor, failure = spotrf(covariance, lower=True, overwrite_a=True, clean=False)
            if not failure:
                return factor
        raise UserError("signal plus noise is not a valid covariance. Check the maps' noise and theory.camb.")

    def covariance(self, theory: Spectra, out: Matrix | None = None, expansions: Expansions | None = None) -> Matrix:
        """Return the lower triangle of the scaled modes' covariance, in Fortran order."""
        band_limit, split, polarised = len(self.e.fiducial) + 1, self.t.shape[1], len(self.from_b)
        covariance = np.zeros((len(self.scale),) * 2, np.float32, order="F") if out is None else out
        if not (covariance.flags.f_contiguous and covariance.dtype == np.float32):
            raise ValueError("out must be a float32 matrix in Fortran order, or BLAS would update a copy")
        theory = {name: cl[2 : band_limit + 1] for name, cl in theory.items()}
        if polarised:
            # BLAS updates only a contiguous matrix in place, so this block is formed at the end of the memory.
            block = covariance.ravel("F")[-(polarised**2) :].reshape(polarised, polarised, order="F")
            self._fill_polarised(block, theory, expansions or {})
            for column in range(polarised if split else 0):
                covariance[split + column :, split + column] = block[column:, column]
        if split:
            self._fill_temperature(covariance, theory, expansions or {})
        return covariance

    def _fill_polarised(self, lower: Matrix, theory: Spectra, expansions: Expansions) -> None:
        amplitude = np.float32(np.median(theory["BB"] / self.b.fiducial) if self.b.fiducial.all() else 1)
        for own in self.blocks["EE"].strips:
            np.add(amplitude * self.from_b[own], self.noise_and_e[own], out=lower.T[own])
        ee, bb = theory["EE"] - self.e.fiducial, theory["BB"] - amplitude * self.b.fiducial
        variance = lower.diagonal() + ee @ self.e.gain + bb @ self.b.gain
        if "EE" in expansions:
            expansions["EE"].add(lower.T, ee)
            ee = expansions["EE"].shapes.rest(ee)
        self.e.add_change(lower, ee, variance)
        self.b.add_change(lower, bb, variance)

    def _fill_temperature(self, lower: Matrix, theory: Spectra, expansions: Expansions) -> None:
        split = self.t.shape[1]
        variance = np.append(theory["TT"] @ self._gains["TT"], lower.diagonal()[split:])

        def power(name: str) -> Vector:
            if name not in expansions:
                return theory[name][mode_ells(len(theory[name]) + 1) - 2]
            gain = self._gains[name]
            return _worth_adding(expansions[name].shapes.rest(theory[name]), gain, variance[: gain.shape[1]])

        places = {"TT": lower.T[:split, :split], "TE": lower.T[:split, split:]}
        lower[:split, :split] = _with_sky(np.zeros((split, split), np.float32, order="F"), self.t, power("TT"))
        rows = np.flatnonzero(te := power("TE").astype(np.float32))
        np.matmul((self.t[rows] * te[rows, None]).T, self.e.response[rows], out=places["TE"])
        for name in places.keys() & expansions.keys():
            expansions[name].add(places[name], theory[name])

    @cached_property
    def blocks(self) -> dict[str, Block]:
        """Those that change with τ in more than amplitude, by spectrum."""
        t, e = self.t, self.e.response
        blocks = {"TT": Block(t, t, True), "TE": Block(t, e, False), "EE": Block(e, e, True)}
        return {name: block for name, block in blocks.items() if block.strips and block.right.size}

    @cached_property
    def _gains(self) -> dict[str, Matrix]:
        """By spectrum. TE's is over all the modes, and bounds its effect on correlations by Cauchy's inequality."""
        gains = {"TT": _gain(self.t), "EE": self.e.gain}
        if "TE" in self.blocks:
            t, e = (np.sqrt(gain.max(axis=1, keepdims=True) + np.finfo(np.float32).tiny) for gain in gains.values())
            gains["TE"] = np.hstack([gains["TT"] / t * e, gains["EE"] / e * t])
        return gains

    def shapes_for(self, grid: Spectra) -> dict[str, Shapes]:
        """Return the shapes that are worth their terms, for a covariance at every theory of `grid` (τ, ℓ)."""
        found = {}
        for name in self.blocks:
            change = grid[name][:, 2 : len(self.e.fiducial) + 2] - self.e.fiducial * (name == "EE")
            # About three multipoles share in each mode's variance.
            if shapes := quickest_shapes(change, 3 * self._gains[name].max(axis=1) / NEGLIGIBLE):
                found[name] = shapes
        return found

    def draw(self, factor: Matrix, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return Ĉ (realisation, ℓ) of `count` independent skies with their noise."""
        modes = dict(zip(self.slots, np.split(_correlated(factor, count, rng).T, len(self.slots), axis=1), strict=True))
        y = np.zeros((len(self.unmixing.spectra), count, self.unmixing.lmax - 1), np.float32)
        for rows in (slice(start, start + ROWS) for start in range(0, count, ROWS)):
            for place, first, second, summing in self._sums:
                y[place, rows] += (modes[first][rows] * modes[second][rows]) @ summing
        return self.unmixing.split((np.hstack(list(y)) - self.unmixing.rest) @ self._unmix.T)

    @cached_property
    def _sums(self) -> list[tuple[int, str, str, Matrix]]:
        """Each term of y: its spectrum, its slots, and the matrix (mode, ℓ) that scales and sums their product."""
        unmixing, scale = self.unmixing, dict(zip(self.slots, np.split(self.scale, len(self.slots)), strict=True))
        belongs = mode_ells(unmixing.lmax)[:, None] == unmixing.ell
        return [
            (place, p, q, (belongs * np.outer(scale[p] * scale[q], weights / 2)).astype(np.float32))
            for place, name in enumerate(unmixing.spectra)
            for p, q, weights in unmixing.terms[name]
        ]

    @cached_property
    def _unmix(self) -> Matrix:
        return np.linalg.inv(self.unmixing.fisher)

    def draw_modes(self, factor: Matrix, count: int, rng: np.random.Generator) -> dict[str, Matrix]:
        """Return their weighted modes (mode, realisation), by slot."""
        stacked = _correlated(factor, count, rng)
        stacked *= self.scale[:, None]
        return dict(zip(self.slots, np.split(stacked, len(self.slots)), strict=True))


def _correlated(factor: Matrix, count: int, rng: np.random.Generator) -> Matrix:
    """Return scaled modes (mode, realisation)."""
    return strmm(1, factor, unit_normals(count, len(factor), rng).T, lower=True, overwrite_b=True)


def _worth_adding(change: Vector, gain: Matrix, variance: Vector) -> Vector:
    """Return `change` by sky mode, with zero for the multipoles that together are negligible."""
    effect = np.abs(change)[:, None] * gain / variance
    order = np.argsort(effect.max(axis=1))
    change = change.copy()
    change[order[np.cumsum(effect[order], axis=0).max(axis=1) < NEGLIGIBLE]] = 0
    return change[mode_ells(len(change) + 1) - 2]


def _with_sky(covariance: Matrix, response: Matrix, power: Vector) -> Matrix:
    """Add R C Rᵀ to a lower triangle in Fortran order, in place. `power` is by sky mode, and may be negative."""
    for sign in (1, -1):
        rows = np.flatnonzero(sign * power > 0)
        for panel in np.array_split(rows, -(-len(rows) // PANEL)) if len(rows) and len(covariance) else ():
            scaled = response[panel]
            scaled *= np.sqrt(sign * power[panel, None], dtype=np.float32)
            covariance = ssyrk(sign, scaled.T, beta=1, c=covariance, lower=True, overwrite_c=True)
    return covariance


def build_simulator(modes: Modes, unmixing: Unmixing, fiducial: Spectra) -> Simulator:
    slots, ell, count = slots_in(modes), mode_ells(modes.band_limit), mode_count(unmixing.lmax)
    place = {slot: slice(i * count, (i + 1) * count) for i, slot in enumerate(slot for slot in slots if slot != "T")}
    power = {"T": fiducial["TT"][ell], "P": np.concatenate([fiducial["EE"][ell], fiducial["BB"][ell]])}
    stacked = np.empty((2 * len(ell), count * len(place)), np.float32)
    scale, t = {}, np.empty((len(ell), count * ("T" in slots)), np.float32)
    for slot in slots:
        response = modes.response[slot]
        variance = np.einsum("ij,ij,j->i", response, response, power["T" if slot == "T" else "P"])
        scale[slot] = np.sqrt(variance + (0 if slot == "T" else np.diag(modes.noise[f"{slot},{slot}"])))
        np.divide(response.T, scale[slot], out=t if slot == "T" else stacked[:, place[slot]])
    noise, nothing = (np.zeros((count * len(place),) * 2, np.float32, order="F") for _ in range(2))
    for first, second in combinations_with_replacement(place, 2):
        block = modes.noise.get(f"{first},{second}", 0) / np.outer(scale[first], scale[second])
        noise[place[second], place[first]] = block.T
    e, b = (
        Field(part, _gain(part), fiducial[name][2 : modes.band_limit + 1])
        for part, name in zip(np.split(stacked, 2), ("EE", "BB"), strict=True)
    )
    return Simulator(
        slots=slots,
        scale=np.concatenate(list(scale.values())).astype(np.float32),
        t=t,
        e=e,
        b=b,
        noise_and_e=mirrored(_with_sky(noise, e.response, fiducial["EE"][ell])),
        from_b=mirrored(_with_sky(nothing, b.response, fiducial["BB"][ell])),
        unmixing=unmixing,
    )


def _gain(response: Matrix) -> Matrix:
    ells = range(2, round(np.sqrt(len(response) + 4)))
    return np.array([np.square(response[modes_of(ell)]).sum(axis=0) for ell in ells])
