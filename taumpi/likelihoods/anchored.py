"""Linear momento whose path starts at the best fit, and not at the fiducial.

On a cut sky the integral of (X − ⟨X⟩)ᵀ Cov(X)⁻¹ d⟨X⟩ depends on its path. Over a long one, with little noise, that
moves the peak by many widths: a single line from r = 0 is long. Near its start the integrand is an unbiased score.
So a scan integrates from each point of the grid to the next, outward from each sky's own peak, and any other theory is
reached by a line from the data's peak. ⟨X⟩ and Cov(X) follow the theory at every multipole, and BB's too.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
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
CLIMBS = 6  # along τ and then along r, to find a peak


@dataclass(frozen=True)
class _Point:
    """A theory, as the statistics see it."""

    mean: Vector  # less the fiducial's
    change: dict[str, Vector]  # from the fiducial, in the tensor's bands
    covariance: Matrix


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

    def _point(self, theory: Spectra) -> _Point:
        followed = slice(2, self.band_limit + 1)
        change = {name: theory[name][followed] - self.fiducial[name][followed] for name in self._varied}
        banded = {name: self._averaging @ own for name, own in change.items()}
        linear, quadratic = self.tensor.along(banded)
        return _Point(
            self.response @ np.concatenate(list(change.values())), banded, self.tensor.constant + linear + quadratic
        )

    @cached_property
    def _start(self) -> _Point:
        return self._point(self.anchor)

    def _line(self, start: _Point, end: _Point, rule: tuple[Vector, Vector]) -> Vector:
        """Return the gain in ln L from one theory to another, as a linear form."""
        (a, weights), shift = rule, end.mean - start.mean
        _, curved = self.tensor.along({name: end.change[name] - own for name, own in start.change.items()})
        at = a[:, None, None]
        covariance = (1 - at) * start.covariance + at * end.covariance - at * (1 - at) * curved
        gradient = np.linalg.solve(covariance, shift[None, :, None])[..., 0]
        return np.append(weights @ gradient, -weights @ (gradient @ start.mean + a * (gradient @ shift)))

    def _along(self, points: Sequence[_Point]) -> Matrix:
        """Return the gain from the first of some close points to each."""
        steps = [self._line(start, end, SHORT_RULE) for start, end in pairwise(points)]
        return np.cumsum([np.zeros(len(self.observed) + 1), *steps], axis=0)

    def _argument(self, statistics: Array) -> Array:
        residual = statistics - np.concatenate([self.fiducial[name][self.ell] for name in self.spectra])
        return np.concatenate([residual, np.ones_like(residual[..., :1])], axis=-1)

    def log_likelihood(self, cls: Mapping[str, ArrayLike]) -> float:
        theory = self._up_to(self.band_limit, cls, self.fiducial)
        if not is_covariance({name: cl[2:] for name, cl in theory.items()}):
            return -np.inf
        start, end = self._start, self._point(theory)
        rule = path_rule(self.quadrature, end.covariance.diagonal() / start.covariance.diagonal())
        try:
            return float(self._line(start, end, rule) @ self._argument(self.observed))
        except np.linalg.LinAlgError:  # no variance at all in some multipole
            return -np.inf

    def near(self, best_fit: Spectra) -> Self:
        return replace(self, anchor={name: best_fit[name] for name in self._varied})

    def scan(self, skies: Spectra) -> Matrix:
        curves = self._argument(select(skies, self.spectra, self.ell)) @ self.grid.T
        return curves - curves.max(axis=1, keepdims=True)

    def over(self, theory: TheoryGrid) -> Self:
        return replace(self, grid=self._along([self._point(theory.at(i)) for i in range(len(theory.tau))]))

    def over_plane(self, plane: Plane) -> Callable[[Spectra], Array]:
        sheets, count = list(map(plane.at_r, plane.r)), len(plane.theory.tau)
        points = [[self._point(sheet.at(i)) for sheet in sheets] for i in range(count)]
        in_r = np.array([self._along(row) for row in points])
        in_tau = np.stack([self._along(column) for column in zip(*points, strict=True)], axis=1)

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
