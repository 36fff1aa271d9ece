"""What the checks compare with: the model at the best-fitting τ, and how τ responds to the spectra there."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from taumpi.arrays import Array, Matrix, Spectra, Vector
from taumpi.errors import UserError
from taumpi.inference.checks.tails import DRAWS
from taumpi.inference.scan import Posteriors, posteriors
from taumpi.inference.surfaces import scanner_over
from taumpi.likelihoods.anchored import build_anchored
from taumpi.likelihoods.base import Likelihood, select
from taumpi.likelihoods.momento import build_momento
from taumpi.sky.harmonics import sum_over_m
from taumpi.spectra.estimator import Estimator, unmixed_covariance
from taumpi.spectra.simulation import Simulator
from taumpi.spectra.tensors import Plane
from taumpi.spectra.terms import E_OF_A, T_SLOT, slot_of
from taumpi.spectra.theory import TheoryGrid

T = TypeVar("T")

BAND_STARTS = (4, 8, 12, 20, 32)
R_LIMIT = 0.036  # at 95%, from BICEP/Keck 2021 (arXiv:2110.00483)
FAR_ABOVE = 2.0  # the factor by which the best-fitting r must exceed a plausible one, before it is doubted
DRAW_BATCHES = 4  # in which the spectra are drawn, to save memory
# The cached properties that describe the model, and so are the same whichever parameter is weighed.
MODEL_PROPERTIES = ("posterior", "tau", "cl", "blocks", "_covariance", "draws", "mode_factor")


@dataclass(frozen=True)
class Wording:
    """How the checks' messages name what is measured."""

    parameter: str  # whose shift and width are quoted
    model: str  # one member of the family that is fitted
    best_fit: str
    fiducial_key: str
    is_tanh: bool = True  # the family is that of tanh histories, so a misfit may be early reionization


OF_TAU = Wording("τ", "τ", "best-fitting τ", "theory.fiducial_tau")
OF_R = Wording("r", "r", "best-fitting r", "theory.fiducial_r")
OF_HISTORY = Wording("τ", "history", "best history", "theory.fiducial_tau", is_tanh=False)


@dataclass(frozen=True)
class Reference:
    """The best-fitting model of a pair's spectra, at the *checked* multipoles from `lmin` to `lmax`.

    `data` holds the measured C_ℓ in µK² from ℓ = 2, with NaN where there is none. Shifts and widths are those of τ,
    unless the reference comes from `of_r`.
    """

    estimator: Estimator
    simulator: Simulator
    theory: TheoryGrid
    data: Spectra
    lmin: int
    lmax: int
    rng: np.random.Generator
    spectrum: str = "EE"  # the one that measures the parameter
    with_fewer_tensors: "Reference | None" = None  # at the highest plausible r, if the best fit is far above it
    wording: Wording = OF_TAU
    # What does not depend on the data. The references of many skies may share it, if they differ in nothing else.
    kept: dict[Hashable, Any] = field(default_factory=dict, repr=False, compare=False)

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return something that depends on neither the data nor the theory, computing it only the first time."""
        if key not in self.kept:
            self.kept[key] = compute()
        return self.kept[key]

    def of_r(self, tensors: TheoryGrid) -> "Reference":
        """Return the same model, with shifts and widths that are those of r, from BB."""
        of_r = replace(self, spectrum="BB", wording=OF_R)
        cached = vars(of_r)
        for name in MODEL_PROPERTIES:
            cached[name] = getattr(self, name)
        cached["slope"] = tensors.interpolate(self.tau)
        return of_r

    @property
    def parameter(self) -> str:
        """The symbol of the parameter, for a message."""
        return self.wording.parameter

    @cached_property
    def ell(self) -> Vector:
        """The checked multipoles. A gap in the spectrum that measures the parameter is none."""
        ell = np.arange(self.lmin, self.lmax + 1)
        unmixing = self.estimator.unmixing
        if self.spectrum in unmixing.spectra:
            ell = unmixing.without_gaps([self.spectrum], ell)
        if not len(ell):
            raise UserError(f"the filters have removed all of {self.spectrum} at ℓ = {self.lmin}–{self.lmax}.")
        return ell

    @property
    def has_residuals(self) -> bool:
        """Whether the draws have the user's simulations as their noise, and not the Gaussian model's."""
        return self.simulator.residuals is not None

    @cached_property
    def maps_are_alike(self) -> bool:
        """Whether the pair's two maps see the sky in one way."""
        return self.estimator.geometry.are_alike("AB")

    def known(self, name: str) -> Vector:
        """Return the checked multipoles at which a spectrum was measured."""
        if name not in self.data:
            return self.ell[:0]
        return self.ell[np.isfinite(self.data[name][self.ell - 2])]

    def bands(self, ell: Vector) -> list[Vector]:
        """Split multipoles into the bands that are tested apart."""
        return [band for band in np.split(ell, np.searchsorted(ell, BAND_STARTS)) if len(band)]

    def _first_unbroken_run(self, names: Sequence[str]) -> Vector:
        """Return the first run of the checked multipoles at which all these spectra were measured."""
        ell = self.ell
        for name in names:
            ell = np.intersect1d(ell, self.known(name))
        places = np.searchsorted(self.ell, ell)
        return ell[places - places[:1] == np.arange(len(ell))]

    def at_best_r(self, plane: Plane) -> "Reference":
        """Return this with the tensors that momento finds, in EE and BB or in whichever was measured."""
        names = [name for name in ("EE", "BB") if len(self.known(name))]
        ell = self._first_unbroken_run(names)
        if not names or not len(ell):
            return self
        likelihood = build_anchored(
            self.estimator.modes, self.estimator.unmixing, plane.coarse.theory, self.data, spectra=names, ell=ell
        )
        surface = scanner_over(plane, likelihood)({name: self.data[name][None] for name in names})
        best_r = surface.of_r.peak[0]
        plausible_r = max(plane.fiducial_r, R_LIMIT)
        with_fewer_tensors = None
        if best_r > FAR_ABOVE * plausible_r:
            with_fewer_tensors = replace(self, theory=plane.at_r(plausible_r))
        return replace(self, theory=plane.at_r(best_r), with_fewer_tensors=with_fewer_tensors)

    @cached_property
    def posterior(self) -> Posteriors | None:
        """momento's posterior of τ, from the first unbroken run of multipoles of EE, or failing that of TE."""
        for name in ("EE", "TE"):
            ell = self._first_unbroken_run([name])
            if len(ell):
                return posteriors(self.theory.tau, self._momento(name, ell).scan({name: self.data[name][None]}))
        return None

    def _momento(self, name: str, ell: Vector) -> Likelihood:
        """Return momento for one spectrum. Its `scan` takes any data, so it is kept for as long as the theory is."""
        key = "momento", name, *ell.tolist()
        theory, likelihood = self.kept.get(key, (None, None))
        if theory is not self.theory:
            estimator = self.estimator
            build = build_anchored if estimator.unmixing.is_gap.any() else build_momento
            likelihood = build(estimator.modes, estimator.unmixing, self.theory, self.data, spectra=[name], ell=ell)
            self.kept[key] = self.theory, likelihood
        return likelihood

    @cached_property
    def tau(self) -> float:
        """The peak of that posterior, or the fiducial if there is none."""
        if self.posterior:
            return float(self.posterior.peak[0])
        return float(np.clip(self.theory.fiducial_tau, self.theory.tau[0], self.theory.tau[-1]))

    @cached_property
    def cl(self) -> dict[str, Array]:
        """The best-fitting C_ℓ in µK², from ℓ = 0."""
        return self.theory.interpolate(self.tau)

    @cached_property
    def slope(self) -> dict[str, Array]:
        """The derivative of `cl` with respect to the parameter."""
        return self.theory.interpolate(self.tau, derivative=1)

    @cached_property
    def blocks(self) -> dict[tuple[str, str], Matrix]:
        """The covariance of the weighted modes, for each two slots."""
        return self.estimator.modes.covariance(self.cl)

    @cached_property
    def _covariance(self) -> Matrix:
        return unmixed_covariance(self.blocks, self.estimator.unmixing)

    def covariance(self, spectra: Sequence[str], ell: Vector) -> Matrix:
        """Return Cov(Ĉ) in µK⁴, over these spectra and then these multipoles."""
        places = self.estimator.unmixing.index(spectra, ell)
        return self._covariance[np.ix_(places, places)]

    @cached_property
    def mode_factor(self) -> Matrix:
        """The Cholesky factor from which the simulator draws the weighted modes."""
        return self.simulator.factorise(self.cl)

    @cached_property
    def draws(self) -> dict[str, Array]:
        """Simulated spectra of the model, (draw, ℓ) from ℓ = 2."""
        batches = [self.simulator.draw(self.mode_factor, DRAWS // DRAW_BATCHES, self.rng) for _ in range(DRAW_BATCHES)]
        return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}

    def response(self, spectra: Sequence[str], ell: Vector) -> Vector:
        """Return u such that a change δĈ in these spectra moves the parameter by u · δĈ of its own width."""
        slope = np.concatenate([self.slope[name][ell] for name in spectra])
        score = np.linalg.solve(self.covariance(spectra, ell), slope)
        return score / np.sqrt(score @ slope)

    @cached_property
    def _response(self) -> Vector:
        return self.response([self.spectrum], self.ell)

    def shift(self, change: Array) -> Array:
        """Return the parameter's shift, in its widths, from a change (..., checked ℓ) of `spectrum` in µK²."""
        return change @ self._response

    @cached_property
    def share(self) -> Vector:
        """Each checked multipole's share of what `spectrum` knows of the parameter."""
        return self._response**2 * self.covariance([self.spectrum], self.ell).diagonal()

    @cached_property
    def noise(self) -> Matrix:
        """The two maps' effective N_ℓ (map, checked ℓ), in the field of `spectrum`."""
        slots = [slot_of(self.spectrum[0], letter) for letter in "AB"]
        return np.array([self.estimator.modes.noise_spectrum(slot)[self.ell - 2] for slot in slots])

    def cross(self, first: Matrix, second: Matrix, name: str | None = None) -> Matrix:
        """Return what Q, U maps (map, pixel), one added to each of the pair, add to a spectrum at the checked ℓ."""
        name = name or self.spectrum
        mode_count = self.estimator.weights[E_OF_A].shape[1]
        no_temperature = {T_SLOT: np.zeros((mode_count, len(first)))}
        modes_a = no_temperature | self.estimator.weigh("A", None, first)
        modes_b = no_temperature | self.estimator.weigh("B", None, second)
        unmixing = self.estimator.unmixing
        # The estimator subtracts the part that is held at the fiducial, and these maps have none.
        subtracted = unmixing.split(unmixing.solve(unmixing.rest))
        added = select(unmixing.estimate(modes_a, modes_b), [name], self.ell) + subtracted[name][self.ell - 2]
        return np.nan_to_num(added)  # nothing is added in a gap

    def power(self, place: int, maps: Matrix) -> Matrix:
        """Return the `spectrum` at the checked ℓ of Q, U maps (map, pixel), as the first or second map sees them."""
        if self.maps_are_alike:
            return self.cross(maps, maps)
        slot = slot_of(self.spectrum[0], "AB"[place])
        seen = sum_over_m((maps @ self.estimator.weights[slot]) ** 2)
        gain = sum_over_m((self.estimator.modes.response[slot] ** 2).sum(axis=1))
        return seen[:, self.ell - 2] / gain[self.ell - 2]
