"""The covariance of the estimated spectra at any theory.

The modes' covariance is linear in C_ℓ, so by Wick's theorem Cov(Ĉ) is exactly quadratic in
Δ = C − C_fiducial. Its coefficients are built once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise, product

import numpy as np

from taumpi.arrays import Array, Matrix, Spectra, Vector
from taumpi.sky.harmonics import mode_count, modes_of
from taumpi.spectra.estimator import Modes, Unmixing
from taumpi.spectra.terms import block_sums, sky_spectrum, slots_of, weighted_wick_pairs

Bands = Sequence[range]  # of ℓ. The covariance takes Δ to be constant within each


def bands_to(lmax: int, band_limit: int) -> Bands:
    """Return each multipole up to lmax, and beyond it bands that widen as their effect fades."""
    beyond = [edge for edge in lmax + 1 + 2 ** np.arange(1, 5) if edge <= band_limit]
    return [range(*ends) for ends in pairwise(sorted({*range(2, lmax + 2), *beyond, band_limit + 1}))]


def varied_spectra(spectra: Sequence[str], *, with_bb: bool = False) -> list[str]:
    """Name the theory spectra on which the distribution of `spectra` depends. BB's small part may be left out."""
    if "BB" not in spectra and (not with_bb or list(spectra) == ["TT"]):
        return list(spectra) if list(spectra) in (["TT"], ["EE"]) else ["TT", "TE", "EE"]
    return ["TT", "TE"] * bool({"TT", "TE"} & set(spectra)) + ["EE", "BB"]  # a cut sky mixes E and B


@dataclass(frozen=True)
class MomentTensor:
    """Cov(Ĉ) = constant + linear Δ + quadratic Δ Δ.

    Most of the quadratic part is empty. Its block "TT,EE:TE,TE", shaped (ℓ ℓ′, L L′), multiplies
    Δ^TE_L Δ^TE_L′ in the covariance of Ĉ^TT_ℓ and Ĉ^EE_ℓ′.
    """

    spectra: list[str]
    constant: Matrix
    linear: Array  # (statistic, statistic, varied spectrum × L)
    quadratic: dict[str, Matrix]
    varied: list[str] | None = None  # by default, varied_spectra's

    @property
    def names(self) -> list[str]:
        return self.varied or varied_spectra(self.spectra)

    def blocks(self) -> Iterator[tuple[int, int, str, str, Matrix]]:
        for key, block in self.quadratic.items():
            row, column, first, second = key.replace(":", ",").split(",")
            yield self.spectra.index(row), self.spectra.index(column), first, second, block

    def along(self, change: Spectra) -> tuple[Array, Array]:
        """Return B and D such that the covariance at C_fiducial + a × change is constant + a B + a² D.

        The changes may be stacked, (..., L), which is several times quicker than one by one.
        """
        count, size = len(self.constant) // len(self.spectra), len(self.constant)
        stacked = np.concatenate([change[name] for name in self.names], axis=-1)
        many = stacked.shape[:-1]
        curvature = np.zeros((*many, len(self.spectra), count, len(self.spectra), count))
        for i, j, first, second, block in self.blocks():
            products = (change[first][..., :, None] * change[second][..., None, :]).reshape(*many, -1)
            term = (products @ block.T).reshape(*many, count, count)
            curvature[..., i, :, j, :] += term
            if i != j:
                curvature[..., j, :, i, :] += term.swapaxes(-1, -2)
        slope = stacked @ self.linear.reshape(size**2, -1).T
        return slope.reshape(*many, size, size), curvature.reshape(*many, size, size)

    def moved_by(self, change: Spectra) -> "MomentTensor":
        """Return the same covariance, with Δ taken from C_fiducial + change."""
        count, names = len(self.constant) // len(self.spectra), self.names
        linear = self.linear.reshape(len(self.spectra), count, len(self.spectra), count, len(names), -1).copy()
        for i, j, first, second, block in self.blocks():
            block = block.reshape(count, count, *[linear.shape[-1]] * 2)
            for name, term in ((first, block @ change[second]), (second, change[first] @ block)):
                linear[i, :, j, :, names.index(name)] += term
                if i != j:
                    linear[j, :, i, :, names.index(name)] += term.swapaxes(0, 1)
        return replace(self, constant=self.constant + sum(self.along(change)), linear=linear.reshape(self.linear.shape))

    def cut_to(self, kept: slice) -> "MomentTensor":
        """Return the tensor of some of its multipoles, with the others held at the fiducial."""
        count = len(self.constant) // len(self.spectra)
        own = np.arange(count)[kept]
        rows, varied = ((np.arange(0, size, count)[:, None] + own).ravel() for size in self.linear.shape[1:])
        quadratic = {
            key: block.reshape((count,) * 4)[kept, kept, kept, kept].reshape(len(own) ** 2, -1)
            for key, block in self.quadratic.items()
        }
        linear = self.linear[np.ix_(rows, rows, varied)]
        return replace(self, constant=self.constant[np.ix_(rows, rows)], linear=linear, quadratic=quadratic)


def mean_response(modes: Modes, unmixing: Unmixing, varied: Sequence[str]) -> Matrix:
    """Return ∂⟨Ĉ⟩/∂C, for the `varied` spectra from ℓ = 2 to the band limit.

    It is the identity in what is estimated. The other columns are what a cut sky leaks in from the rest.
    """
    count, shape = mode_count(modes.band_limit), (unmixing.lmax - 1, modes.band_limit - 1)

    def of_y(row: str, column: str) -> Matrix:
        own, total = slice(count, None) if column == "BB" else slice(count), np.zeros(shape)
        for p, q, weights in unmixing.terms[row]:
            if sky_spectrum(p, q) == column.replace("B", "E"):
                total += weights[:, None] * block_sums(modes.response[p][:, own] * modes.response[q][:, own]) / 2
        return total

    return np.linalg.solve(
        unmixing.fisher, np.block([[of_y(row, name) for name in varied] for row in unmixing.spectra])
    )


def build_tensor(
    modes: Modes, unmixing: Unmixing, fiducial: Spectra, spectra: Sequence[str], ell: Vector, bands: Bands | None = None
) -> MomentTensor:
    """Return the tensor for `spectra` at the multipoles `ell`.

    The theory is varied at those multipoles; or else in `bands`, and then BB always is.
    """
    # Ĉ^EE = F⁻¹y draws on y^BB too, and Ĉ^BB on y^EE, where both are estimated.
    polarised = [name for name in ("EE", "BB") if name in unmixing.spectra]
    sources = {name: polarised if name in polarised else [name] for name in spectra}
    needed = list(dict.fromkeys(source for names in sources.values() for source in names))
    inverse, varied, count = np.linalg.inv(unmixing.fisher), varied_spectra(spectra, with_bb=bool(bands)), len(ell)
    bands = bands or [range(one, one + 1) for one in ell]
    of_y = _tensor_of_y(modes, fiducial, needed, bands, unmixing, with_bb="BB" in varied)

    def layers(kind: str) -> list[tuple[str, slice]]:
        """Return the spectra that an L axis holds the derivatives in, with their places."""
        names = [kind] + ["BB"] * (kind == "EE" and "BB" in varied)
        return [(name, slice(1 + place * len(bands), 1 + (place + 1) * len(bands))) for place, name in enumerate(names)]

    def unmix(name: str, source: str) -> Matrix:
        return inverse[np.ix_(unmixing.index([name], ell), unmixing.index([source], unmixing.ell))]

    constant = np.zeros((len(spectra), count) * 2)
    linear = np.zeros((*constant.shape, len(varied), len(bands)))
    quadratic: dict[str, Matrix] = {}
    for (i, row), (j, column) in product(enumerate(spectra), repeat=2):
        for (left, right, first, second), tensor in of_y.items():
            if left not in sources[row] or right not in sources[column]:
                continue
            block = np.einsum("ia,jb,abkl->ijkl", unmix(row, left), unmix(column, right), tensor, optimize=True)
            constant[i, :, j] += block[..., 0, 0]
            for name, place in layers(first):
                linear[i, :, j, :, varied.index(name)] += block[..., place, 0]
            for name, place in layers(second):
                linear[i, :, j, :, varied.index(name)] += block[..., 0, place]
            for (one, here), (other, there) in product(layers(first), layers(second)) if i <= j else ():
                part = block[..., here, there]
                if varied.index(one) > varied.index(other) and first == second:  # Δ^BB Δ^EE joins Δ^EE Δ^BB
                    one, other, part = other, one, part.swapaxes(2, 3)
                key = f"{row},{column}:{one},{other}"
                quadratic[key] = quadratic.get(key, 0) + part.reshape(count**2, -1)
    size = len(spectra) * count
    return MomentTensor(list(spectra), constant.reshape(size, size), linear.reshape(size, size, -1), quadratic, varied)


def _modes_in(band: range) -> slice:
    return slice(modes_of(band[0]).start, modes_of(band[-1]).stop)


def _lower_triangle(lmax: int) -> Iterator[tuple[int, range]]:
    """Yield each ℓ with the ℓ′ ≤ ℓ, in runs of some 300 modes, which bounds the memory."""
    for ell in range(2, lmax + 1):
        for _, run in groupby(range(2, ell + 1), lambda other: other**2 // 300):
            others = list(run)
            yield ell, range(others[0], others[-1] + 1)


def _tensor_of_y(
    modes: Modes, fiducial: Spectra, spectra: Sequence[str], bands: Bands, unmixing: Unmixing, *, with_bb: bool
) -> dict[tuple[str, str, str, str], Array]:
    """Return Cov(y) as blocks (ℓ, ℓ′, 1 + L, 1 + L′) by (row, column, sky spectrum, sky spectrum).

    Index 0 of an L axis is the fiducial covariance of the modes, and the others are its derivatives.
    `with_bb`, those in BB follow those in EE.
    """
    terms, lmax = unmixing.terms, unmixing.lmax
    slots = slots_of(spectra, terms)
    at_fiducial = modes.covariance(fiducial, slots)
    of_bands = list(map(_modes_in, bands))
    sky_modes = {kind: list(of_bands) for kind in ("TT", "TE", "EE")}
    first_b = mode_count(modes.band_limit)
    sky_modes["EE"] += [slice(first_b + own.start, first_b + own.stop) for own in of_bands if with_bb]
    tensors: dict[tuple[str, str, str, str], Array] = {}

    def tensor(row: str, column: str, kinds: tuple[str, str]) -> Array:
        if (key := (row, column, *kinds)) not in tensors:
            tensors[key] = np.zeros((lmax - 1, lmax - 1, *(1 + len(sky_modes[kind]) for kind in kinds)))
        return tensors[key]

    def layers_of(p: str, r: str, ell: int, others: range) -> Array:
        """Return the covariance of two slots and its derivatives, (1 + L, mode of the other multipoles, m)."""
        varied, rows, columns = sky_modes[sky_spectrum(p, r)], modes_of(ell), _modes_in(others)
        layers = np.empty((1 + len(varied), columns.stop - columns.start, 2 * ell + 1))
        layers[0] = at_fiducial[r, p][columns, rows]
        for layer, own in zip(layers[1:], varied, strict=True):
            np.matmul(modes.response[r][columns, own], modes.response[p][rows, own].T, out=layer)
        return layers

    for ell, others in _lower_triangle(lmax):
        layers = {(p, r): layers_of(p, r, ell, others) for p, r in product(slots, repeat=2)}
        for row, column in product(spectra, repeat=2):
            for pairing, weights in weighted_wick_pairs(terms[row], terms[column]):
                x, z = sorted(pairing, key=lambda pair: sky_spectrum(*pair))
                kinds = sky_spectrum(*x), sky_spectrum(*z)
                for other in others:
                    own = slice(other**2 - others[0] ** 2, (other + 1) ** 2 - others[0] ** 2)
                    first, second = (layers[pair][:, own].reshape(len(layers[pair]), -1) for pair in (x, z))
                    term = first @ second.T * (weights[ell - 2, other - 2] / 4)
                    tensor(row, column, kinds)[ell - 2, other - 2] += term
                    if other < ell:
                        tensor(column, row, kinds)[other - 2, ell - 2] += term
    return tensors
