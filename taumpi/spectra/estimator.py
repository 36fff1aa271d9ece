"""The quadratic cross-spectrum estimator of two maps, A and B, in harmonic space.

With Y the windowed harmonics on the mask and C̃ a map's fiducial covariance with T and P decoupled, the
estimator needs only the weighted modes a = Wᵀx, W = C̃⁻¹Y. Then y_ℓ = ½ Σ_m aᴬ aᴮ and Ĉ = F⁻¹(y − y_rest).
The modes are Gaussian, with covariance R C Rᵀ + WᵀNW where R = WᵀY, so every moment of Ĉ follows.
terms.py has the slots that hold the modes, and the moments of y.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from taumpi.arrays import Array, Mask, Matrix, Spectra, Vector, add_to_diagonal
from taumpi.errors import UserError
from taumpi.noise.models import Covariance, IsotropicNoise
from taumpi.sky import harmonics as sky
from taumpi.sky.cut_sky import CutSky
from taumpi.spectra.terms import SLOTS as SLOTS  # this and wick_pairs are public under this module's name too
from taumpi.spectra.terms import (
    TERMS,
    Terms,
    block_sums,
    covariance_of_y,
    in_order,
    mean_of_y,
    pair_terms,
    sky_spectrum,
    slots_of,
)
from taumpi.spectra.terms import wick_pairs as wick_pairs

PANEL = 2400  # sky modes at a time
IGNORED = 100.0  # µK², the variance of a polarised mode that gets no weight
IGNORED_T = 1e7  # µK², the same for temperature


@dataclass(frozen=True)
class Geometry:
    """What both maps share: masks, windows (2, ℓ) for T and P, and the white noise added to weights, in µK."""

    temperature_mask: Mask
    polarisation_mask: Mask
    window: Array
    temperature_regularisation: float
    polarisation_regularisation: float

    @property
    def band_limit(self) -> int:
        return self.window.shape[1] - 1


@dataclass(frozen=True)
class Modes:
    """The Gaussian law of the weighted modes.

    `response[slot]` is R (mode, sky mode). For T the sky modes are T's, up to the band limit; for the other
    slots they are E's then B's. `noise["EA,BA"]` is WᵀNW between two slots, where it is not zero.
    """

    response: dict[str, Matrix]
    noise: dict[str, Matrix]
    band_limit: int

    def signal(self, first: str, second: str, theory: Spectra) -> Matrix:
        """Return R C Rᵀ between two slots."""
        ell, name = sky.mode_ells(self.band_limit), sky_spectrum(first, second)
        power = np.concatenate([theory["EE"][ell], theory["BB"][ell]]) if name == "EE" else theory[name][ell]
        return _through(self.response[first], power, self.response[second])

    def covariance(self, theory: Spectra, slots: Sequence[str] | None = None) -> dict[tuple[str, str], Matrix]:
        """Return the covariance of the modes, signal and noise, for each ordered pair of slots."""
        blocks = {}
        for first, second in combinations_with_replacement(slots or slots_in(self), 2):
            block = self.signal(first, second, theory) + self.noise.get(f"{first},{second}", 0)
            blocks[first, second], blocks[second, first] = block, block.T
        return blocks

    def noise_spectrum(self, slot: str) -> Vector:
        """Return the N_ℓ (ℓ ≥ 2) of the isotropic noise that would give this slot its noise variance."""
        gain = np.einsum("ij,ij->i", self.response[slot], self.response[slot])
        return sky.sum_over_m(np.diag(self.noise[f"{slot},{slot}"])) / sky.sum_over_m(gain)


def slots_in(modes: Modes) -> list[str]:
    return in_order(modes.response)


@dataclass(frozen=True)
class Unmixing:
    """From products of weighted modes to spectra. Vectors run over `spectra`, then ℓ = 2 to lmax."""

    spectra: list[str]
    lmax: int
    fisher: Matrix
    rest: Vector  # the mean of y from the spectra and multipoles that are held at the fiducial
    products: dict[str, dict[str, Vector]] | None = None  # a combination's terms, as in {"EE": {"EA,EC": weights}}

    @cached_property
    def terms(self) -> Terms:
        if self.products is None:
            return pair_terms(self.lmax)
        return {
            name: [(key.split(",")[0], key.split(",")[1], weights) for key, weights in own.items()]
            for name, own in self.products.items()
        }

    @property
    def ell(self) -> Vector:
        return np.arange(2, self.lmax + 1)

    def index(self, spectra: Sequence[str], ell: Vector) -> Vector:
        """Return the places of some spectra and multipoles in the vector."""
        return np.concatenate([self.spectra.index(name) * (self.lmax - 1) + ell - 2 for name in spectra])

    def split(self, vectors: Array) -> dict[str, Array]:
        return dict(zip(self.spectra, np.split(vectors, len(self.spectra), axis=-1), strict=True))

    def estimate(self, modes_a: Mapping[str, Array], modes_b: Mapping[str, Array]) -> dict[str, Array]:
        """Return Ĉ (sky, ℓ) from each map's weighted modes (mode, sky), by slot."""
        y = np.concatenate(
            [
                sum(weights[:, None] * _sum_of_products(modes_a[p], modes_b[q]) for p, q, weights in self.terms[name])
                for name in self.spectra
            ]
        )
        return self.split(np.linalg.solve(self.fisher, y / 2 - self.rest[:, None]).T)


def _sum_of_products(first: Matrix, second: Matrix) -> Matrix:
    lmax = round(np.sqrt(len(first) + 4)) - 1
    blocks = map(sky.modes_of, range(2, lmax + 1))
    return np.array([np.einsum("ms,ms->s", first[block], second[block]) for block in blocks], dtype=float)


@dataclass(frozen=True)
class Estimator:
    """The estimator of one pair of maps, or of a combination. `weights[slot]` is W (pixel, mode)."""

    geometry: Geometry
    weights: dict[str, Matrix]
    modes: Modes
    unmixing: Unmixing
    covariance: Matrix  # of Ĉ at the fiducial

    def weigh(self, which: str, temperature: Matrix | None, polarisation: Matrix | None) -> dict[str, Matrix]:
        """Return the weighted modes of map "A", "B" and so on from its pixels (sky, pixel) on the masks."""
        pixels = {"T": temperature, "E" + which: polarisation, "B" + which: polarisation}
        return {s: self.weights[s].T @ x.T for s, x in pixels.items() if s in self.weights and x is not None}


@dataclass(frozen=True)
class Weighing:
    """The part of an estimator that belongs to one map, in any pair. The keys are fields: E and B, or T."""

    weights: dict[str, Matrix]
    response: dict[str, Matrix]
    noise: dict[str, Matrix]  # under "E,E", "E,B" and "B,B"

    @classmethod
    def taken_from(cls, estimator: Estimator, letter: str) -> "Weighing":
        """Return what an estimator holds of the map of this letter. With "", return what it holds of T."""
        fields = {slot: slot[0] for slot in slots_in(estimator.modes) if slot[1:] == letter}
        noise, couples = estimator.modes.noise, combinations_with_replacement(fields, 2)
        return cls(
            {field: estimator.weights[slot] for slot, field in fields.items()},
            {field: estimator.modes.response[slot] for slot, field in fields.items()},
            {f"{fields[p]},{fields[q]}": noise[f"{p},{q}"] for p, q in couples if letter},
        )


@dataclass(frozen=True)
class Weigher:
    """It makes each map's Weighing. The one large matrix is C̃, which is factorised in place.

    The weights of the multipoles from `project_below` up are blind to all that a map holds below it, in T, E and B. The
    lower multipoles keep their own weights, and so are still measured.
    """

    geometry: Geometry
    fiducial: Spectra
    spectra: Sequence[str]
    lmax: int
    project_below: int = 2

    def _spectra(self, *names: str) -> Matrix:
        return np.array([self.fiducial[name][: self.geometry.band_limit + 1] for name in names])

    def temperature(self) -> Weighing:
        """W is C̃⁻¹Y in the limit of infinite variance in the monopole and dipole."""
        mask, window = self.geometry.temperature_mask, self.geometry.window[0]
        cut_sky, unwanted = CutSky(mask, window, polarised=False), sky.monopole_and_dipole(mask)
        signal, white = cut_sky.covariance(self._spectra("TT")), self.geometry.temperature_regularisation
        harmonics = sky.harmonics("T", mask, window[: self.lmax + 1])
        weights, weighted = _solved(signal, white, [harmonics, unwanted.copy()], "temperature")
        weights -= weighted @ np.linalg.solve(unwanted.T @ weighted, unwanted.T @ weights)
        if self.project_below > 2:
            low = sky.harmonics("T", mask, window[: self.project_below])
            count = low.shape[1]
            _project_out(weights[:, count:], low, weights[:, :count], IGNORED_T)
        return Weighing({"T": weights}, {"T": cut_sky.modes(weights.T)}, {})

    def _total(self, cut_sky: CutSky, noise: Covariance) -> Matrix:
        if isinstance(noise, IsotropicNoise):
            return cut_sky.covariance(self._spectra("EE", "BB") + noise.spectrum[: cut_sky.lmax + 1])
        total = cut_sky.covariance(self._spectra("EE", "BB"))
        total += noise
        return total

    def polarisation(self, noise: Covariance) -> Weighing:
        mask, window = self.geometry.polarisation_mask, self.geometry.window[1]
        cut_sky, fields = CutSky(mask, window), [slot[0] for slot in slots_of(self.spectra) if slot[1:] == "A"]
        harmonics = [sky.harmonics(field, mask, window[: self.lmax + 1]) for field in fields]
        white, couples = self.geometry.polarisation_regularisation, list(combinations_with_replacement(fields, 2))
        low = np.hstack(sky.polarised_harmonics(mask, window[: self.project_below]))
        *solved, weighted_low = _solved(self._total(cut_sky, noise), white, [*harmonics, low.copy()], "polarisation")
        weights = dict(zip(fields, solved, strict=True))
        if self.project_below > 2:
            for matrix in solved:
                _project_out(matrix[:, sky.mode_count(self.project_below - 1) :], low, weighted_low, IGNORED)
        response = {f: cut_sky.modes(weights[f].T) for f in fields}
        if isinstance(noise, IsotropicNoise):  # WᵀNW = R N_ℓ Rᵀ
            power = np.tile(noise.spectrum[sky.mode_ells(cut_sky.lmax)], 2)
            projected = {f"{f},{g}": _through(response[f], power, response[g]) for f, g in couples}
        else:
            weighted = {f: noise @ weights[f] for f in fields}
            projected = {f"{f},{g}": weights[f].T @ weighted[g] for f, g in couples}
        return Weighing(weights, response, projected)


def in_slots(parts: Mapping[str, Weighing], band_limit: int) -> tuple[dict[str, Matrix], Modes]:
    """Return the weights and the modes of several maps, which are given by letter, with T under ""."""
    weights = {f + letter: matrix for letter, own in parts.items() for f, matrix in own.weights.items()}
    response = {f + letter: matrix for letter, own in parts.items() for f, matrix in own.response.items()}
    noise = {
        ",".join(field + letter for field in key.split(",")): matrix
        for letter, own in parts.items()
        for key, matrix in own.noise.items()
    }
    return weights, Modes(response, noise, band_limit)


def build_estimator(
    geometry: Geometry,
    noise: Sequence[Covariance],
    fiducial: Spectra,
    *,
    spectra: Sequence[str],
    lmax: int,
    project_below: int = 2,
) -> Estimator:
    """Set up the estimator. `noise` holds A's and B's covariance, Q then U on the mask, unless only TT is wanted."""
    weigher, slots = Weigher(geometry, fiducial, spectra, lmax, project_below), slots_of(spectra)
    parts = {"": weigher.temperature()} if "T" in slots else {}
    if slots != ["T"]:
        parts |= dict(zip("AB", map(weigher.polarisation, noise), strict=True))
    return pair_estimator(weigher, parts)


def pair_estimator(weigher: Weigher, parts: Mapping[str, Weighing]) -> Estimator:
    """Join the parts "A" and "B", and "" for T."""
    geometry, fiducial, spectra, lmax = weigher.geometry, weigher.fiducial, weigher.spectra, weigher.lmax
    (weights, modes), count = in_slots(parts, geometry.band_limit), sky.mode_count(lmax)
    blocks = modes.covariance(fiducial)
    unmixing = Unmixing(list(spectra), lmax, _fisher(modes, spectra, count), np.zeros(0))
    _check_invertible(unmixing.fisher)
    estimated = np.concatenate([fiducial[name][unmixing.ell] for name in spectra])
    unmixing = replace(unmixing, rest=mean_of_y(blocks, spectra) - unmixing.fisher @ estimated)
    return Estimator(geometry, weights, modes, unmixing, unmixed_covariance(blocks, unmixing))


def covariance_at(modes: Modes, unmixing: Unmixing, theory: Spectra) -> Matrix:
    """Return Cov(Ĉ) at one theory."""
    return unmixed_covariance(modes.covariance(theory), unmixing)


def unmixed_covariance(blocks: Mapping[tuple[str, str], Matrix], unmixing: Unmixing) -> Matrix:
    inverse = np.linalg.inv(unmixing.fisher)
    return inverse @ covariance_of_y(blocks, unmixing.spectra, unmixing.terms) @ inverse.T


def _solved(covariance: Matrix, white: float, columns: Sequence[Matrix], field: str) -> list[Matrix]:
    """Return (covariance + white²)⁻¹ times each of `columns`. All of them are overwritten."""
    try:
        factor = cho_factor(add_to_diagonal(covariance, white**2).T, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        raise UserError(f"the {field} covariance is singular. Raise sky.regularisation_uk.{field}.") from None
    return [cho_solve(factor, own, overwrite_b=True, check_finite=False) for own in columns]


def _project_out(weights: Matrix, modes: Matrix, weighted_modes: Matrix, variance: float) -> None:
    """Turn `weights` = C⁻¹Y into (C + variance V Vᵀ)⁻¹Y in place, by Woodbury's identity.

    `modes` is V (pixel, mode), and `weighted_modes` is C⁻¹V.
    """
    information = add_to_diagonal(modes.T @ weighted_modes, 1 / variance)
    weights -= weighted_modes @ np.linalg.solve(information, modes.T @ weights)


def _through(left: Matrix, power: Vector, right: Matrix) -> Matrix:
    """Return left diag(power) rightᵀ over the columns that `power` has, with no large copy."""
    is_square, total = left is right and (power >= 0).all(), np.zeros((len(left), len(right)))
    for own in (slice(start, min(start + PANEL, len(power))) for start in range(0, len(power), PANEL)):
        scaled = left[:, own] * (np.sqrt(power[own]) if is_square else power[own])
        total += scaled @ (scaled if is_square else right[:, own]).T  # a square is half the work
    return total


def _fisher(modes: Modes, spectra: Sequence[str], count: int) -> Matrix:
    """Return F = ∂⟨y⟩/∂C, which is block sums of Rᴬ ∘ Rᴮ."""

    def block(row: str, column: str) -> Matrix:
        start = sky.mode_count(modes.band_limit) if column == "BB" else 0
        total = np.zeros((count, count))
        for first, second in TERMS[row]:
            if sky_spectrum(first, second) == column.replace("B", "E"):
                total += np.prod([modes.response[s][:, start : start + count] for s in (first, second)], axis=0)
        return block_sums(total) / 2

    return np.block([[block(row, column) for column in spectra] for row in spectra])


def _check_invertible(fisher: Matrix) -> None:
    scale = np.sqrt(np.abs(np.diag(fisher)))
    if not scale.all() or np.linalg.cond(fisher / np.outer(scale, scale)) > 1e8:
        raise UserError(
            "the mask and window leave too little to tell the multipoles apart. Keep more sky, or lower spectra.lmax."
        )
