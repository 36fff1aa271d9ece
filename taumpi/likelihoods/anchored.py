"""Linear momento whose path starts at the best fit, and not at the fiducial.

On a cut sky the integral of (X − ⟨X⟩)ᵀ Cov(X)⁻¹ d⟨X⟩ depends on its path. Over a long one, with little noise, that
moves the peak by many widths: a single line from r = 0 is long. Near its start the integrand is an unbiased score.
So a scan integrates from each point of the grid to the next, outward from each sky's own peak, and any other theory is
reached by a line from the data's peak. ⟨X⟩ and Cov(X) follow the theory at every multipole, and BB's too.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from taumpi.arrays import Array, Matrix, Spectra, Vector
from taumpi.likelihoods.base import Likelihood, is_covariance, select
from taumpi.likelihoods.momento import path_rule
from taumpi.likelihoods.moments import MomentTensor, bands_to, build_tensor, mean_response, varied_spectra
from taumpi.spectra.estimator import Modes, Unmixing
from taumpi.spectra.tensors import Plane
from taumpi.spectra.theory import TheoryGrid

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
SHORT_RULE = (1 + _NODES) / 2, _WEIGHTS / 2  # from one point of a grid to the next
BATCH = 32  # theories at once
CLIMBS = 6  # along τ and then along r, to find a peak


def _gain(start: Array, shift: Array, covariances: Sequence[Array], a: Array, weights: Array) -> Array:
    """Return the gain in ln L along each of some lines, as a linear form in (Ĉ − C_fiducial, 1).

    The mean runs from `start` by `shift`, and the covariance is the polynomial in a of the three `covariances`.
    """
    at, (constant, linear, curved) = a[..., None, None], (own[..., None, :, :] for own in covariances)
    gradient = np.linalg.solve(constant + at * (linear + at * curved), shift[:, None, :, None])[..., 0]
    means, gradient = start[..., None, :] + a[..., None] * shift[:, None], weights[..., None] * gradient
    return np.column_stack([gradient.sum(axis=1), -(gradient * means).sum(axis=(1, 2))])


@dataclass(frozen=True, kw_only=True)
class AnchoredMomento(Likelihood):
    method = "momento"
    quadrature: str
    fiducial: dict[str, Array]  # C_ℓ from ℓ = 0
    anchor: dict[str, Array]
    tensor: MomentTensor
    response: Matrix  # ∂⟨Ĉ⟩/∂C
    observed: Vector
    grid: Matrix  # ln L as a linear form in (Ĉ − C_fiducial, 1), at each τ

    @property
    def _varied(self) -> list[str]:
        return varied_spectra(self.spectra, with_bb=True)

    @property
    def band_limit(self) -> int:
        return 1 + self.response.shape[1] // len(self._varied)

    @property
    def requirements(self) -> dict[str, int]:
        return {name.lower(): self.band_limit for name in self._varied}

    @cached_property
    def _averaging(self) -> Matrix:
        ell = np.arange(2, self.band_limit + 1)
        return np.array([np.isin(ell, band) / len(band) for band in bands_to(self.lmax, self.band_limit)])

    def _changes(self, theories: Spectra) -> tuple[Array, dict[str, Array]]:
        """Return the change from the fiducial in the statistics' mean, and in the theory by the tensor's bands."""
        followed = slice(2, self.band_limit + 1)
        change = {name: theories[name][..., followed] - self.fiducial[name][followed] for name in self._varied}
        banded = {name: own @ self._averaging.T for name, own in change.items()}
        return np.concatenate(list(change.values()), axis=-1) @ self.response.T, banded

    @cached_property
    def _at_anchor(self) -> tuple[Vector, dict[str, Vector], MomentTensor]:
        mean, banded = self._changes(self.anchor)
        return mean, banded, self.tensor.moved_by(banded)

    def _along(self, theories: Spectra) -> Matrix:
        """Return the gain from the first of a row of close theories to each."""
        means, banded = self._changes(theories)
        covariance = self.tensor.constant + sum(self.tensor.along(banded))
        _, curved = self.tensor.along({name: np.diff(own, axis=0) for name, own in banded.items()})
        polynomial = covariance[:-1], np.diff(covariance, axis=0) - curved, curved
        steps = _gain(means[:-1], np.diff(means, axis=0), polynomial, *SHORT_RULE)
        return np.cumsum(np.vstack([0 * steps[0], steps]), axis=0)

    def _argument(self, statistics: Array) -> Array:
        residual = statistics - np.concatenate([self.fiducial[name][self.ell] for name in self.spectra])
        return np.concatenate([residual, np.ones_like(residual[..., :1])], axis=-1)

    def log_likelihood(self, cls: Mapping[str, ArrayLike]) -> float:
        theory = self._up_to(self.band_limit, cls, self.fiducial)
        return float(self.log_likelihoods({name: cl[None] for name, cl in theory.items()})[0])

    def log_likelihoods(self, theories: Spectra) -> Vector:
        (start, origin, tensor), followed = self._at_anchor, slice(2, self.band_limit + 1)
        found = np.full(len(theories[self._varied[0]]), -np.inf)
        valid = [i for i in range(len(found)) if is_covariance({n: theories[n][i, followed] for n in self._varied})]
        for rows in (valid[first : first + BATCH] for first in range(0, len(valid), BATCH)):
            means, banded = self._changes({name: theories[name][rows] for name in self._varied})
            linear, curved = tensor.along({name: own - origin[name] for name, own in banded.items()})
            ratios = 1 + np.einsum("sii->si", linear + curved) / tensor.constant.diagonal()
            rules = np.stack([path_rule(self.quadrature, ratio) for ratio in ratios], axis=1)
            with suppress(np.linalg.LinAlgError):  # no variance at all in some multipole
                gains = _gain(start, means - start, (tensor.constant, linear, curved), *rules)
                found[rows] = gains @ self._argument(self.observed)
        return found

    def near(self, best_fit: Spectra) -> Self:
        return replace(self, anchor={name: best_fit[name] for name in self._varied})

    def scan(self, skies: Spectra) -> Matrix:
        curves = self._argument(select(skies, self.spectra, self.ell)) @ self.grid.T
        return curves - curves.max(axis=1, keepdims=True)

    def over(self, theory: TheoryGrid) -> Self:
        return replace(self, grid=self._along(theory.spectra))

    def over_plane(self, plane: Plane) -> Callable[[Spectra], Array]:
        sheets = [plane.at_r(r).spectra for r in plane.r]
        in_tau = np.stack(list(map(self._along, sheets)), axis=1)
        in_r = np.array(
            [self._along(plane.interpolate(np.full(len(plane.r), tau), plane.r)) for tau in plane.theory.tau]
        )

        def scan(skies: Spectra) -> Array:
            argument = self._argument(select(skies, self.spectra, self.ell))
            return _from_the_peak(*(np.tensordot(argument, form, (1, 2)) for form in (in_tau, in_r)))

        return scan


def _from_the_peak(in_tau: Array, in_r: Array) -> Array:
    """Return ln L (sky, τ, r) from its integrals along τ at each r, and along r at each τ.

    It is the mean of the two paths from the peak that turn once, which near the peak is the straight line's.
    """
    sky, j = np.arange(len(in_tau)), np.full(len(in_tau), in_tau.shape[2] // 2)
    for _ in range(CLIMBS):
        i = in_tau[sky, :, j].argmax(axis=1)
        j = in_r[sky, i].argmax(axis=1)
    in_tau, in_r = in_tau - in_tau[sky, i][:, None], in_r - in_r[sky, :, j][..., None]
    return (in_tau[sky, :, j][..., None] + in_r + in_r[sky, i][:, None] + in_tau) / 2


def build_anchored(
    modes: Modes,
    unmixing: Unmixing,
    theory: TheoryGrid,
    data: Spectra,
    *,
    spectra: list[str],
    ell: Vector,
    quadrature: str = "gauss",
) -> AnchoredMomento:
    """Its anchor is the best fit along `theory`."""
    varied, bands = varied_spectra(spectra, with_bb=True), bands_to(int(ell[-1]), modes.band_limit)
    fiducial = {name: theory.fiducial[name] for name in varied}
    likelihood = AnchoredMomento(
        spectra=spectra,
        lmin=int(ell[0]),
        lmax=int(ell[-1]),
        quadrature=quadrature,
        fiducial=fiducial,
        anchor=fiducial,
        tensor=build_tensor(modes, unmixing, theory.fiducial, spectra, ell, bands),
        response=mean_response(modes, unmixing, varied)[unmixing.index(spectra, ell)],
        observed=select(data, spectra, ell),
        grid=np.empty(0),
    ).over(theory)
    return likelihood.near(theory.at(int(likelihood.scan({name: data[name][None] for name in spectra}).argmax())))
