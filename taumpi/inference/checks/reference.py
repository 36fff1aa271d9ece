"""What the checks compare with: the model at the best-fitting τ, and how τ responds to the spectra there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from taumpi.arrays import Array, Matrix, Spectra, Vector
from taumpi.inference.checks.tails import DRAWS
from taumpi.inference.scan import Posteriors, posteriors
from taumpi.inference.surfaces import scanner_over
from taumpi.likelihoods.anchored import build_anchored
from taumpi.likelihoods.base import select
from taumpi.likelihoods.momento import build_momento
from taumpi.spectra.estimator import Estimator, unmixed_covariance
from taumpi.spectra.simulation import Simulator
from taumpi.spectra.tensors import Plane
from taumpi.spectra.theory import TheoryGrid

BAND_STARTS = (4, 8, 12, 20, 32)
R_LIMIT = 0.036  # at 95%, from BICEP/Keck 2021 (arXiv:2110.00483)
FAR_ABOVE = 2.0  # the factor by which the best-fitting r must exceed a plausible one, before it is doubted


@dataclass(frozen=True)
class Reference:
    """The multipoles from `lmin` to `lmax` are checked. `data` holds the spectra from ℓ = 2, NaN where unmeasured."""

    estimator: Estimator
    simulator: Simulator
    theory: TheoryGrid
    data: Spectra
    lmin: int
    lmax: int
    rng: np.random.Generator
    spectrum: str = "EE"  # the one that measures the parameter
    with_fewer_tensors: "Reference | None" = None  # at the highest plausible r, if the best fit is far above it

    def of_r(self, tensors: TheoryGrid) -> "Reference":
        """Return the same model, with shifts and widths that are those of r, from BB."""
        other, same = (
            replace(self, spectrum="BB"),
            ("posterior", "tau", "cl", "blocks", "_covariance", "draws", "mode_factor"),
        )
        vars(other).update({name: getattr(self, name) for name in same}, slope=tensors.interpolate(self.tau))
        return other

    @cached_property
    def ell(self) -> Vector:
        return np.arange(self.lmin, self.lmax + 1)

    def known(self, name: str) -> Vector:
        """Return the checked multipoles at which a spectrum was measured."""
        return self.ell[np.isfinite(self.data[name][self.ell - 2])] if name in self.data else self.ell[:0]

    def bands(self, ell: Vector) -> list[Vector]:
        return [band for band in np.split(ell, np.searchsorted(ell, BAND_STARTS)) if len(band)]

    def _unbroken(self, *names: str) -> Vector:
        """Return the first unbroken run of multipoles at which all these spectra were measured."""
        ell = self.ell[np.all([np.isin(self.ell, self.known(name)) for name in names], axis=0)]
        return ell[ell - ell[:1] == np.arange(len(ell))]

    def at_best_r(self, plane: Plane) -> "Reference":
        """Return this with the tensors that momento finds, in EE and BB or in whichever was measured."""
        names = [name for name in ("EE", "BB") if len(self.known(name))]
        if not (names and len(ell := self._unbroken(*names))):
            return self
        modes, unmixing = self.estimator.modes, self.estimator.unmixing
        likelihood = build_anchored(modes, unmixing, plane.coarse.theory, self.data, spectra=names, ell=ell)
        surface = scanner_over(plane, likelihood)({name: self.data[name][None] for name in names})
        best_r = surface.of_r.peak[0]
        plausible_r = max(plane.fiducial_r, R_LIMIT)
        with_fewer_tensors = None
        if best_r > FAR_ABOVE * plausible_r:
            with_fewer_tensors = replace(self, theory=plane.at_r(plausible_r))
        return replace(self, theory=plane.at_r(best_r), with_fewer_tensors=with_fewer_tensors)

    @cached_property
    def posterior(self) -> Posteriors | None:
        """momento's, from the first unbroken run of multipoles of EE, or failing that of TE."""
        for name in ("EE", "TE"):
            if len(ell := self._unbroken(name)):
                modes, unmixing = self.estimator.modes, self.estimator.unmixing
                likelihood = build_momento(modes, unmixing, self.theory, self.data, spectra=[name], ell=ell)
                return posteriors(self.theory.tau, likelihood.scan({name: self.data[name][None]}))
        return None

    @cached_property
    def tau(self) -> float:
        fiducial = np.clip(self.theory.fiducial_tau, *self.theory.tau[[0, -1]])
        return float(self.posterior.peak[0] if self.posterior else fiducial)

    @cached_property
    def cl(self) -> dict[str, Array]:
        return self.theory.interpolate(self.tau)

    @cached_property
    def slope(self) -> dict[str, Array]:
        return self.theory.interpolate(self.tau, derivative=1)

    @cached_property
    def blocks(self) -> dict[tuple[str, str], Matrix]:
        """The covariance of the weighted modes."""
        return self.estimator.modes.covariance(self.cl)

    @cached_property
    def _covariance(self) -> Matrix:
        return unmixed_covariance(self.blocks, self.estimator.unmixing)

    def covariance(self, spectra: Sequence[str], ell: Vector) -> Matrix:
        return self._covariance[np.ix_(*[self.estimator.unmixing.index(spectra, ell)] * 2)]

    @cached_property
    def mode_factor(self) -> Matrix:
        """The Cholesky factor from which the simulator draws the weighted modes."""
        return self.simulator.factorise(self.cl)

    @cached_property
    def draws(self) -> dict[str, Array]:
        batches = [self.simulator.draw(self.mode_factor, DRAWS // 4, self.rng) for _ in range(4)]
        return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}

    def response(self, spectra: Sequence[str], ell: Vector) -> Vector:
        """Return u such that a change δĈ in these spectra moves τ by u · δĈ of its own width."""
        slope = np.concatenate([self.slope[name][ell] for name in spectra])
        score = np.linalg.solve(self.covariance(spectra, ell), slope)
        return score / np.sqrt(score @ slope)

    @cached_property
    def _response(self) -> Vector:
        return self.response([self.spectrum], self.ell)

    def shift(self, change: Array) -> Array:
        """Return the shift of τ, in its widths, that a change of `spectrum` at the checked multipoles makes."""
        return change @ self._response

    @cached_property
    def share(self) -> Vector:
        """Each checked multipole's share of what `spectrum` knows of τ."""
        return self._response**2 * self.covariance([self.spectrum], self.ell).diagonal()

    @cached_property
    def noise(self) -> Matrix:
        """The two maps' effective N_ℓ in that field at the checked multipoles."""
        return np.array([self.estimator.modes.noise_spectrum(self.spectrum[0] + own)[self.ell - 2] for own in "AB"])

    def cross(self, first: Matrix, second: Matrix, name: str | None = None) -> Matrix:
        """Return what Q, U maps (map, pixel), one added to each of the pair, add to a spectrum at the checked ℓ."""
        name, count = name or self.spectrum, (len(self.estimator.weights["EA"].T), len(first))
        modes = [
            {"T": np.zeros(count)} | self.estimator.weigh(w, None, x)
            for w, x in zip("AB", (first, second), strict=True)
        ]
        unmixing = self.estimator.unmixing
        offset = unmixing.split(np.linalg.solve(unmixing.fisher, unmixing.rest))
        return select(unmixing.estimate(*modes), [name], self.ell) + offset[name][self.ell - 2]
