"""The covariance of the estimated spectra at any theory.

The modes' covariance is linear in C_ℓ, so by Wick's theorem Cov(Ĉ) is exactly quadratic in
Δ = C − C_fiducial. Its coefficients are built once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise, product

import numpy as np

from taumpi.arrays import Array, Matrix, Spectra, Vector, block_matrix
from taumpi.likelihoods.layered_covariance import Bands, Layers, tensor_of_y
from taumpi.sky.harmonics import mode_count
from taumpi.spectra.estimator import Modes, MultipoleUnmixing
from taumpi.spectra.terms import block_sums, sky_spectrum


def bands_to(lmax: int, band_limit: int) -> Bands:
    """Return each multipole up to lmax, and beyond it bands that widen as their effect fades."""
    edges = {*range(2, lmax + 2), band_limit + 1}
    for distance in (2, 4, 8, 16):
        if lmax + 1 + distance <= band_limit:
            edges.add(lmax + 1 + distance)
    return [range(start, stop) for start, stop in pairwise(sorted(edges))]


def varied_spectra(spectra: Sequence[str], *, with_bb: bool = False) -> list[str]:
    """Name the theory spectra on which the distribution of `spectra` depends. BB's small part may be left out."""
    spectra = list(spectra)
    has_temperature = "TT" in spectra or "TE" in spectra
    if spectra == ["TT"]:
        return ["TT"]
    if "BB" in spectra or with_bb:  # a cut sky mixes E and B
        return ["TT", "TE", "EE", "BB"] if has_temperature else ["EE", "BB"]
    return ["EE"] if spectra == ["EE"] else ["TT", "TE", "EE"]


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
        """The theory spectra that Δ holds."""
        return self.varied or varied_spectra(self.spectra)

    @property
    def _multipoles(self) -> int:
        """How many multipoles each estimated spectrum has."""
        return len(self.constant) // len(self.spectra)

    def blocks(self) -> Iterator[tuple[int, int, str, str, Matrix]]:
        """Yield each quadratic block, after the indices of its two estimated spectra and the names of its two Δ."""
        for key, block in self.quadratic.items():
            row, column, first, second = key.replace(":", ",").split(",")
            yield self.spectra.index(row), self.spectra.index(column), first, second, block

    def along(self, change: Spectra) -> tuple[Array, Array]:
        """Return B and D such that the covariance at C_fiducial + a × change is constant + a B + a² D.

        The changes may be stacked, (..., L), which is several times quicker than one by one.
        """
        count = self._multipoles
        size = len(self.constant)
        stacked = np.concatenate([change[name] for name in self.names], axis=-1)
        batch = stacked.shape[:-1]
        curvature = np.zeros((*batch, len(self.spectra), count, len(self.spectra), count))
        for i, j, first, second, block in self.blocks():
            products = change[first][..., :, None] * change[second][..., None, :]
            term = (products.reshape(*batch, -1) @ block.T).reshape(*batch, count, count)
            curvature[..., i, :, j, :] += term
            if i != j:
                curvature[..., j, :, i, :] += term.swapaxes(-1, -2)
        slope = stacked @ self.linear.reshape(size**2, -1).T
        return slope.reshape(*batch, size, size), curvature.reshape(*batch, size, size)

    def moved_by(self, change: Spectra) -> "MomentTensor":
        """Return the same covariance, with Δ taken from C_fiducial + change."""
        count = self._multipoles
        linear = self.linear.reshape(len(self.spectra), count, len(self.spectra), count, len(self.names), -1).copy()
        bands = linear.shape[-1]
        for i, j, first, second, block in self.blocks():
            block = block.reshape(count, count, bands, bands)
            derivatives = [(first, block @ change[second]), (second, change[first] @ block)]
            for name, term in derivatives:
                linear[i, :, j, :, self.names.index(name)] += term
                if i != j:
                    linear[j, :, i, :, self.names.index(name)] += term.swapaxes(0, 1)
        constant = self.constant + sum(self.along(change))
        return replace(self, constant=constant, linear=linear.reshape(self.linear.shape))

    def cut_to(self, kept: slice) -> "MomentTensor":
        """Return the tensor of some of its multipoles, with the others held at the fiducial."""
        count = self._multipoles
        rows = np.arange(len(self.constant)).reshape(-1, count)[:, kept].ravel()
        varied = np.arange(self.linear.shape[2]).reshape(-1, count)[:, kept].ravel()
        quadratic = {}
        for key, block in self.quadratic.items():
            part = block.reshape(count, count, count, count)[kept, kept, kept, kept]
            quadratic[key] = part.reshape(len(part) ** 2, -1)
        linear = self.linear[np.ix_(rows, rows, varied)]
        return replace(self, constant=self.constant[np.ix_(rows, rows)], linear=linear, quadratic=quadratic)


def mean_response(modes: Modes, unmixing: MultipoleUnmixing, varied: Sequence[str]) -> Matrix:
    """Return ∂⟨Ĉ⟩/∂C, for the `varied` spectra from ℓ = 2 to the band limit.

    It is the identity in what is estimated. The other columns are what a cut sky leaks in from the rest.
    """
    first_b_mode = mode_count(modes.band_limit)

    def response_of_y(row: str, column: str) -> Matrix:
        sky_modes = slice(first_b_mode, None) if column == "BB" else slice(first_b_mode)
        total = np.zeros((unmixing.lmax - 1, modes.band_limit - 1))
        for p, q, weights in unmixing.terms[row]:
            if sky_spectrum(p, q) == column.replace("B", "E"):
                products = modes.response[p][:, sky_modes] * modes.response[q][:, sky_modes]
                total += weights[:, None] * block_sums(products) / 2
        return total

    return unmixing.solve(block_matrix(unmixing.spectra, varied, response_of_y))


def build_tensor(
    modes: Modes,
    unmixing: MultipoleUnmixing,
    fiducial: Spectra,
    spectra: Sequence[str],
    ell: Vector,
    bands: Bands | None = None,
) -> MomentTensor:
    """Return the tensor for `spectra` at the multipoles `ell`.

    The theory is varied at those multipoles; or else in `bands`, and then BB always is.
    """
    varied = varied_spectra(spectra, with_bb=bool(bands))
    bands = bands or [range(multipole, multipole + 1) for multipole in ell]
    layers = Layers(bands, with_bb="BB" in varied)
    # Ĉ^EE = F⁻¹y draws on y^BB too, and Ĉ^BB on y^EE, where both are estimated.
    polarised = [name for name in ("EE", "BB") if name in unmixing.spectra]
    sources = {name: polarised if name in polarised else [name] for name in spectra}
    needed = list(dict.fromkeys(chain.from_iterable(sources.values())))
    of_y = tensor_of_y(modes, unmixing, fiducial, needed, layers)

    def unmix(name: str, source: str) -> Matrix:
        return unmixing.inverse[np.ix_(unmixing.index([name], ell), unmixing.index([source], unmixing.ell))]

    constant = np.zeros((len(spectra), len(ell), len(spectra), len(ell)))
    linear = np.zeros((*constant.shape, len(varied), len(bands)))
    quadratic: dict[str, Matrix] = {}
    for (i, row), (j, column) in product(enumerate(spectra), repeat=2):
        for (left, right, first, second), tensor in of_y.items():
            if left not in sources[row] or right not in sources[column]:
                continue
            block = np.einsum("ia,jb,abkl->ijkl", unmix(row, left), unmix(column, right), tensor, optimize=True)
            # Layer 0 is the fiducial, so a term's order in Δ is the number of its two layers that are not 0.
            constant[i, :, j] += block[..., 0, 0]
            for name, place in layers.derivatives(first):
                linear[i, :, j, :, varied.index(name)] += block[..., place, 0]
            for name, place in layers.derivatives(second):
                linear[i, :, j, :, varied.index(name)] += block[..., 0, place]
            if i <= j:  # the blocks below the diagonal are the transposes
                for names, part in _second_derivatives(block, layers, first, second):
                    key = f"{row},{column}:{names}"
                    quadratic[key] = quadratic.get(key, 0) + part.reshape(len(ell) ** 2, -1)
    size = len(spectra) * len(ell)
    return MomentTensor(list(spectra), constant.reshape(size, size), linear.reshape(size, size, -1), quadratic, varied)


def _second_derivatives(block: Array, layers: Layers, first: str, second: str) -> Iterator[tuple[str, Array]]:
    """Yield the parts (ℓ, ℓ′, L, L′) of a block that multiply two Δ, each after their names, such as "TE,EE"."""
    for (one, place), (other, other_place) in product(layers.derivatives(first), layers.derivatives(second)):
        part = block[..., place, other_place]
        if (one, other) == ("BB", "EE"):  # Δ^BB Δ^EE joins Δ^EE Δ^BB
            yield "EE,BB", part.swapaxes(2, 3)
        else:
            yield f"{one},{other}", part
