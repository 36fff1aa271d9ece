"""One estimator from several pairs of maps.

Each y_ℓ is Σ_p w_pℓ y_pℓ over the pairs, with the weights that minimise its variance at the fiducial for a given
response to C_ℓ. So F = Σ_p w_p F_p, and the combined Ĉ is linear in the pairs' own: Σ_p F⁻¹ w_p F_p Ĉ_p. It needs no
map, and serves for measured spectra too. y is still a quadratic form in Gaussian modes, those of all the maps, so it is
simulated, and its moments are taken, as a pair's are. That carries the whole covariance between the pairs.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from string import ascii_uppercase

import numpy as np
from scipy.linalg import block_diag

from taumpi.arrays import Array, Matrix, Spectra, Vector
from taumpi.noise.shared import SharedNoise
from taumpi.spectra.estimator import Estimator, Modes, MultipoleUnmixing, in_slots, slots_in, with_strays
from taumpi.spectra.terms import T_SLOT, covariance_of_y, in_order, map_of, pair_terms
from taumpi.spectra.weights import MapWeights

LETTERS = ascii_uppercase  # of the maps, in turn


def _fisher_width(slope: Vector, covariance: Matrix) -> float:
    """Return the error of τ from statistics with this covariance, in which the `slope` repeats for each pair.

    Pairs have one TT, and fewer independent TE than pairs, so their covariance may be singular.
    """
    is_estimated = covariance.diagonal() > 0
    covariance = covariance[np.ix_(is_estimated, is_estimated)]
    scale = np.sqrt(covariance.diagonal())
    scaled_slope = np.resize(slope, len(is_estimated))[is_estimated] / scale
    inverse = np.linalg.pinv(covariance / np.outer(scale, scale), 1e-10, hermitian=True)
    return float(scaled_slope @ inverse @ scaled_slope) ** -0.5


@dataclass(frozen=True)
class Mixture:
    """How a combination's spectra come from its pairs'. Vectors run over the pairs, then the spectra, then ℓ."""

    letters: list[str]  # of each pair's two maps
    unmixings: list[MultipoleUnmixing]  # each pair's own, on the combination's slots
    mixing: Matrix  # from the pairs' Ĉ to the combined one
    covariance: Matrix  # of all the pairs' Ĉ, at the fiducial

    def combine(self, measured: Sequence[Spectra], fiducial: Spectra) -> dict[str, Array]:
        """Return Ĉ from each pair's, which start at ℓ = 2.

        What any pair's table lacks stays NaN, and mixes in as fiducial. One pair's gap is filled by the others.
        """
        unmixing = self.unmixings[0]

        def as_vector(spectra: Spectra) -> Vector:
            return np.concatenate([spectra[name] for name in unmixing.spectra])

        expected = np.concatenate([fiducial[name][unmixing.ell] for name in unmixing.spectra])
        excess = np.array([as_vector(of_pair) for of_pair in measured]) - expected
        combined = expected + self.mixing @ np.nan_to_num(excess).ravel()
        is_gap = np.array([of_pair.is_gap for of_pair in self.unmixings])
        is_unknown = (np.isnan(excess) & ~is_gap).any(axis=0) | is_gap.all(axis=0)
        return unmixing.split(np.where(is_unknown, np.nan, combined))

    def _index(self, spectra: Sequence[str], ell: Vector) -> tuple[Vector, Vector]:
        """Return the places of some statistics in one pair's vector, and in that of all the pairs."""
        in_one_pair = self.unmixings[0].index(spectra, ell)
        starts_of_pairs = np.arange(0, len(self.covariance), len(self.mixing))
        return in_one_pair, (starts_of_pairs[:, None] + in_one_pair).ravel()

    def shares(self, name: str) -> Matrix:
        """Return each pair's share (pair, ℓ) of a combined spectrum."""
        pair_count = len(self.letters)
        in_one_pair, in_all_pairs = self._index([name], self.unmixings[0].ell)
        return self.mixing[np.tile(in_one_pair, pair_count), in_all_pairs].reshape(pair_count, -1)

    def widths(self, slope: Spectra, spectra: Sequence[str], ell: Vector) -> tuple[float, float, Vector]:
        """Return Fisher errors of τ: from the weighted sum, from all the pairs' statistics, and from each pair's.

        `slope` holds dC_ℓ/dτ from ℓ = 0.
        """
        in_one_pair, in_all_pairs = self._index(spectra, ell)
        change = np.concatenate([slope[name][ell] for name in spectra])

        def width_from(places: Vector) -> float:
            return _fisher_width(change, self.covariance[np.ix_(places, places)])

        mixing = self.mixing[in_one_pair]
        of_sum = _fisher_width(change, mixing @ self.covariance @ mixing.T)
        of_each_pair = [width_from(places) for places in np.split(in_all_pairs, len(self.letters))]
        return of_sum, width_from(in_all_pairs), np.array(of_each_pair)


def _with_shared_noise(
    modes: Modes, weights: Mapping[str, Matrix], shared: Sequence[SharedNoise], copies: Collection[str]
) -> Modes:
    """Add WᵀNW between the slots of different maps, and make it afresh within a map that is among the `copies`."""
    noise = {slots: block for slots, block in modes.noise.items() if map_of(slots.partition(",")[0]) not in copies}
    for part in shared:
        places = {slot: LETTERS.index(map_of(slot)) for slot in slots_in(modes) if slot != T_SLOT}
        left = {}
        right = {}
        for slot, place in places.items():
            if part.amplitudes[place]:
                scaled = part.amplitudes[place] * weights[slot]
                left[slot] = scaled if part.roots is None else part.roots[place].T @ scaled
                right[slot] = part.covariance @ scaled if part.roots is None else left[slot]
        for first, second in combinations_with_replacement(left, 2):
            if map_of(first) != map_of(second) or map_of(first) in copies:
                slots = f"{first},{second}"
                noise[slots] = noise.get(slots, 0) + left[first].T @ right[second]
    return replace(modes, noise=noise)


def _best_weights(covariance: Matrix, response: Vector) -> Vector:
    """Return w ∝ Cov⁻¹ f. Statistics that are one and the same, as every pair's TT is, get equal weights.

    A pair that has a gap here has no response, and gets no weight.
    """
    weights = np.zeros(len(response))
    used = response != 0
    if not used.any():
        return weights
    scale = np.sqrt(covariance.diagonal()[used])
    inverse = np.linalg.pinv(covariance[np.ix_(used, used)] / np.outer(scale, scale), 1e-8, hermitian=True)
    weights[used] = inverse @ (response[used] / scale) / scale
    return weights * response.mean() / (weights @ response)


def _products(unmixings: Sequence[MultipoleUnmixing], weights: Matrix) -> dict[str, dict[str, Vector]]:
    """Return the terms of the weighted sum. A product of slots that several pairs have is listed once."""
    products: dict[str, dict[str, Vector]] = {name: {} for name in unmixings[0].spectra}
    for unmixing, weights_of_pair in zip(unmixings, weights, strict=True):
        for name, weight in unmixing.split(weights_of_pair).items():
            for first, second, _ in unmixing.terms[name]:
                slots = ",".join([first, second] if first == second else in_order([first, second]))
                products[name][slots] = products[name].get(slots, 0) + weight
    return products


def _relettered(unmixing: MultipoleUnmixing, letters: str) -> MultipoleUnmixing:
    """Return a pair's unmixing on the slots that its two maps have in a combination."""
    terms = pair_terms(unmixing.lmax, letters)
    products = {}
    for name in unmixing.spectra:
        products[name] = {f"{first},{second}": weights for first, second, weights in terms[name]}
    return replace(unmixing, products=products)


def _joint_covariance_of_y(modes: Modes, unmixings: Sequence[MultipoleUnmixing], fiducial: Spectra) -> Matrix:
    """Return the covariance of all the pairs' y, over the pairs, then the spectra, then ℓ."""
    terms = {}
    for place, unmixing in enumerate(unmixings):
        for name in unmixing.spectra:
            terms[f"{place} {name}"] = unmixing.terms[name]
    return covariance_of_y(modes.covariance(fiducial), list(terms), terms)


def build_combination(
    pairs: Sequence[Estimator],
    letters: Sequence[str],
    fiducial: Spectra,
    shared: Sequence[SharedNoise] = (),
    copies: Collection[str] = (),
) -> tuple[Estimator, Mixture]:
    """Combine the pairs' estimators. `letters` names each one's maps, as in ["AB", "AC", "BC"].

    A map among the `copies` is an earlier one cleaned in another way. All its noise is taken from `shared`, since two
    separate fits to nearly the same noise need not make a valid joint covariance.
    """
    observations = {"": pairs[0].geometry.observation("")}
    weights_of_maps = {"": MapWeights.taken_from(pairs[0], "")}
    unmixings = []
    for pair, letters_of_pair in zip(pairs, letters, strict=True):
        for letter_in_pair, letter in zip("AB", letters_of_pair, strict=True):
            weights_of_maps[letter] = MapWeights.taken_from(pair, letter_in_pair)
            observations[letter] = pair.geometry.observation(letter_in_pair)
        unmixings.append(_relettered(pair.unmixing, letters_of_pair))
    geometry = replace(pairs[0].geometry, observations=observations)
    weights, modes = in_slots(weights_of_maps, geometry.band_limit)
    modes = _with_shared_noise(modes, weights, shared, copies)
    modes = with_strays(modes, weights, geometry, fiducial, also_within=copies)

    of_y = _joint_covariance_of_y(modes, unmixings, fiducial)
    fishers = np.array([unmixing.fisher for unmixing in unmixings])
    rests = np.array([unmixing.rest for unmixing in unmixings])
    size = rests.shape[1]
    # w (pair, statistic). Every `size`-th row of Cov(y) is the same statistic of the next pair.
    w = np.transpose([_best_weights(of_y[i::size, i::size], fishers[:, i, i]) for i in range(size)])

    weighted_fishers = w[..., None] * fishers
    combined = MultipoleUnmixing(
        unmixings[0].spectra,
        unmixings[0].lmax,
        fisher=weighted_fishers.sum(axis=0),
        rest=(w * rests).sum(axis=0),
        products=_products(unmixings, w),
    )
    mixing = combined.solve(np.hstack(list(weighted_fishers)))
    inverse_fishers = block_diag(*(unmixing.inverse for unmixing in unmixings))
    mixture = Mixture(list(letters), unmixings, mixing, inverse_fishers @ of_y @ inverse_fishers.T)
    return Estimator(geometry, weights, modes, combined, mixing @ mixture.covariance @ mixing.T), mixture
