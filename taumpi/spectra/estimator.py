"""The quadratic cross-spectrum estimator of two maps, A and B, in harmonic space.

With Y the windowed harmonics on the mask and C̃ a map's fiducial covariance with T and P decoupled, the
estimator needs only the weighted modes a = Wᵀx, W = C̃⁻¹Y. Then y_ℓ = ½ Σ_m aᴬ aᴮ and Ĉ = F⁻¹(y − y_rest).
The modes are Gaussian, with covariance R C Rᵀ + WᵀNW where R = WᵀY, so every moment of Ĉ follows.

A *slot* is the weighted modes of one field of one map: EA, EB, BA, BB. Temperature noise is neglected,
so the two maps' T weights are equal and one slot, T, serves both.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from taumpi.arrays import Array, Mask, Matrix, Spectra, Vector, add_to_diagonal
from taumpi.errors import UserError
from taumpi.sky import harmonics as sky

# The products of slots that make each y; the first slot is map A's and the second map B's.
TERMS = {
    "TT": (("T", "T"),),
    "TE": (("T", "EB"), ("EA", "T")),
    "EE": (("EA", "EB"),),
    "BB": (("BA", "BB"),),
}
SLOTS = ("T", "EA", "EB", "BA", "BB")


def slots_of(spectra: Sequence[str]) -> list[str]:
    """Return the slots that `spectra` are made of."""
    return [slot for slot in SLOTS if any(slot in term for name in spectra for term in TERMS[name])]


def sky_spectrum(first: str, second: str) -> str:
    """Name the spectrum that correlates two slots: TT, TE or EE. (BB joins EE, but is never varied.)"""
    return "".join(sorted(("T" if slot == "T" else "E" for slot in (first, second)), reverse=True))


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
    slots they are E's then B's. `noise["EA,BA"]` is WᵀNW between two slots of one map.
    """

    response: dict[str, Matrix]
    noise: dict[str, Matrix]
    band_limit: int

    def signal(self, first: str, second: str, theory: Spectra) -> Matrix:
        """Return R C Rᵀ between two slots."""
        ell, name = sky.mode_ells(self.band_limit), sky_spectrum(first, second)
        power = np.concatenate([theory["EE"][ell], theory["BB"][ell]]) if name == "EE" else theory[name][ell]
        left, right = (self.response[slot][:, : len(power)] for slot in (first, second))
        return (left * power) @ right.T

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
    return [slot for slot in SLOTS if slot in modes.response]


@dataclass(frozen=True)
class Unmixing:
    """From products of weighted modes to spectra. Vectors run over `spectra`, then ℓ = 2 to lmax."""

    spectra: list[str]
    lmax: int
    fisher: Matrix
    rest: Vector  # the mean of y from the spectra and multipoles that are held at the fiducial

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
                sum(_sum_of_products(modes_a[first], modes_b[second]) for first, second in TERMS[name])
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
    """The estimator of one pair of maps. `weights[slot]` is W (pixel, mode)."""

    geometry: Geometry
    weights: dict[str, Matrix]
    modes: Modes
    unmixing: Unmixing
    covariance: Matrix  # of Ĉ at the fiducial

    def weigh(self, which: str, temperature: Matrix | None, polarisation: Matrix | None) -> dict[str, Matrix]:
        """Return the weighted modes of map "A" or "B" from its pixels (sky, pixel) on the masks."""
        pixels = {"T": temperature, "E" + which: polarisation, "B" + which: polarisation}
        return {s: self.weights[s].T @ x.T for s, x in pixels.items() if s in self.weights and x is not None}


def build_estimator(
    geometry: Geometry, noise: Sequence[Matrix], fiducial: Spectra, *, spectra: Sequence[str], lmax: int
) -> Estimator:
    """Set up the estimator. `noise` holds A's and B's covariance, Q then U on the mask, unless only TT is wanted."""
    slots, count = slots_of(spectra), sky.mode_count(lmax)
    weights, response = {}, {}
    projected: dict[str, Matrix] = {}
    if "T" in slots:
        harmonics = sky.harmonics("T", geometry.temperature_mask, geometry.window[0])
        weights["T"] = _temperature_weights(harmonics, geometry, fiducial["TT"], count)
        response["T"] = weights["T"].T @ harmonics
    if slots != ["T"]:
        fields = dict(zip("EB", sky.polarised_harmonics(geometry.polarisation_mask, geometry.window[1]), strict=True))
        signal = sum(sky.isotropic_covariance(fields[f], fiducial[f + f]) for f in "EB")
        for which, covariance in zip("AB", noise, strict=True):
            total = add_to_diagonal(signal + covariance, geometry.polarisation_regularisation**2)
            factor = _factorise(total, "polarisation")
            own = [slot for slot in slots if slot[1:] == which]
            for slot in own:
                weights[slot] = cho_solve(factor, fields[slot[0]][:, :count], check_finite=False)
                response[slot] = np.hstack([weights[slot].T @ fields[f] for f in "EB"])
            for place, second in enumerate(own):
                weighted_noise = covariance @ weights[second]
                projected |= {f"{first},{second}": weights[first].T @ weighted_noise for first in own[: place + 1]}
    modes = Modes(response, projected, geometry.band_limit)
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
    return inverse @ covariance_of_y(blocks, unmixing.spectra) @ inverse.T


def _factorise(covariance: Matrix, field: str) -> tuple[Matrix, bool]:
    try:
        return cho_factor(covariance.T, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        raise UserError(f"the {field} covariance is singular. Raise sky.regularisation_uk.{field}.") from None


def _temperature_weights(harmonics: Matrix, geometry: Geometry, spectrum: Vector, count: int) -> Matrix:
    """Return C̃⁻¹Y in the limit of infinite variance in the monopole and dipole."""
    signal = sky.isotropic_covariance(harmonics, spectrum)
    factor = _factorise(add_to_diagonal(signal, geometry.temperature_regularisation**2), "temperature")
    unwanted = sky.monopole_and_dipole(geometry.temperature_mask)
    weights, weighted = cho_solve(factor, harmonics[:, :count]), cho_solve(factor, unwanted)
    return weights - weighted @ np.linalg.solve(unwanted.T @ weighted, unwanted.T @ weights)


def _block_sums(matrix: Matrix) -> Matrix:
    return sky.sum_over_m(sky.sum_over_m(matrix), axis=0)


def _fisher(modes: Modes, spectra: Sequence[str], count: int) -> Matrix:
    """Return F = ∂⟨y⟩/∂C, which is block sums of Rᴬ ∘ Rᴮ."""

    def block(row: str, column: str) -> Matrix:
        start = sky.mode_count(modes.band_limit) if column == "BB" else 0
        total = np.zeros((count, count))
        for first, second in TERMS[row]:
            if sky_spectrum(first, second) == column.replace("B", "E"):
                total += np.prod([modes.response[s][:, start : start + count] for s in (first, second)], axis=0)
        return _block_sums(total) / 2

    return np.block([[block(row, column) for column in spectra] for row in spectra])


def _check_invertible(fisher: Matrix) -> None:
    scale = np.sqrt(np.abs(np.diag(fisher)))
    if not scale.all() or np.linalg.cond(fisher / np.outer(scale, scale)) > 1e8:
        raise UserError(
            "the mask and window leave too little to tell the multipoles apart. Keep more sky, or lower spectra.lmax."
        )


def mean_of_y(blocks: Mapping[tuple[str, str], Matrix], spectra: Sequence[str]) -> Vector:
    """Return ⟨y⟩ from the covariance of the modes."""
    return np.concatenate(
        [sky.sum_over_m(np.sum([np.diag(blocks[t]) for t in TERMS[name]], axis=0)) / 2 for name in spectra]
    )


def wick_pairs(row: str, column: str) -> list[tuple[tuple[str, str], tuple[str, str]]]:
    """List the pairs of slot covariances whose elementwise products sum to 4 Cov(y_row, y_column)."""
    return [
        pairing for p, q in TERMS[row] for r, s in TERMS[column] for pairing in (((p, r), (q, s)), ((p, s), (q, r)))
    ]


def covariance_of_y(blocks: Mapping[tuple[str, str], Matrix], spectra: Sequence[str]) -> Matrix:
    """Return Cov(y) from the covariance of the modes, by Wick's theorem."""
    return np.block(
        [
            [sum(_block_sums(blocks[x] * blocks[z]) for x, z in wick_pairs(row, column)) / 4 for column in spectra]
            for row in spectra
        ]
    )
