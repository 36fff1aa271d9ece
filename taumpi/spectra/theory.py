"""Lensed CMB spectra over a grid in τ, at fixed A_s e^(−2τ).

A call to CAMB at every τ is needless. The unlensed spectra are splined through nodes close enough to
follow the reionization bump, and lensing, which scales nearly as A_s, through three lensed calls.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from taumpi.arrays import Array, Vector
from taumpi.errors import UserError
from taumpi.spectra.camb_settings import files_named_in

SPECTRA = ("TT", "TE", "EE", "BB")
LMAX = 128  # stored; the band limit of Nside 32 is at most 4 × 32
LENSED_LMAX = 2500  # lensing at low ℓ is fed by these scales
AMPLITUDE = 1.870  # 10⁹ A_s e^(−2τ)
AMPLITUDE_RANGE = 0.01, 100.0  # outside it, the value is surely A_s itself or a slip
HIGHEST_TAU = 10.0  # above this a value is surely a slip
HIGHEST_R = 1e3  # likewise
COSMOLOGY = {"H0": 67.04, "ombh2": 0.0221, "omch2": 0.12, "mnu": 0.06, "ns": 0.96}
FINE_STEP = 0.005  # in τ. Splines through such steps move the narrowest posterior by under 0.01 of its width
GRID_NODES = 40  # ln L is smooth in ln τ, so over a longer grid it is splined through this many points
NODE_SPACING = 0.007  # in τ^(2/3), which is nearly proportional to 1 + z_re


@dataclass(frozen=True)
class TheoryGrid:
    """C_ℓ in µK² from ℓ = 0: `spectra` (τ, ℓ) over the grid and `fiducial` (ℓ)."""

    tau: Vector
    z_re: Vector
    spectra: dict[str, Array]
    fiducial_tau: float
    fiducial: dict[str, Array]

    def at(self, index: int) -> dict[str, Array]:
        """Return the spectra at one point of the grid."""
        return {name: values[index] for name, values in self.spectra.items()}

    def interpolate(self, tau: float | Vector, *, derivative: int = 0) -> dict[str, Array]:
        """Return the spectra, or a derivative in τ, between the grid's points."""
        return {
            name: scipy.interpolate.CubicSpline(self.tau, values)(tau, derivative)
            for name, values in self.spectra.items()
        }

    def only(self, points: Vector) -> "TheoryGrid":
        """Return the grid of some of its points."""
        spectra = {name: values[points] for name, values in self.spectra.items()}
        return replace(self, tau=self.tau[points], z_re=self.z_re[points], spectra=spectra)

    def plus(self, other: "TheoryGrid", amplitude: float) -> "TheoryGrid":
        """Add a multiple of the spectra of a grid with the same τ."""
        spectra = {name: cl + amplitude * other.spectra[name] for name, cl in self.spectra.items()}
        fiducial = {name: cl + amplitude * other.fiducial[name] for name, cl in self.fiducial.items()}
        return replace(self, spectra=spectra, fiducial=fiducial)


def nodes_of(tau: Vector) -> Vector:
    """Return the points of a grid at which a costly ln L is evaluated."""
    if len(tau) <= GRID_NODES:
        return np.arange(len(tau))
    return np.unique(np.rint(np.linspace(0, 1, GRID_NODES) ** 1.5 * (len(tau) - 1))).astype(int)


@dataclass(frozen=True)
class Cosmology:
    """ΛCDM with τ free: `amplitude` is 10⁹ A_s e^(−2τ), and `camb` overrides any CAMB parameter."""

    amplitude: float
    camb: Mapping[str, Any]

    def settings(self, tau: float, *, lensed: bool) -> dict[str, Any]:
        """Return all that CAMB is told."""
        settings = {**COSMOLOGY, "lens_potential_accuracy": 1, "lmax": LENSED_LMAX, **self.camb}
        if {"cosmomc_theta", "thetastar"} & set(self.camb):
            settings["H0"] = self.camb.get("H0")
        if not lensed:
            settings |= {"DoLensing": False, "lens_potential_accuracy": 0, "lmax": LMAX}
        return dict(tau=tau, As=self.amplitude * 1e-9 * np.exp(2 * tau), **settings)

    def parameters(self, tau: float, *, lensed: bool) -> Any:
        """Return CAMB's parameter object."""
        import camb

        settings = self.settings(tau, lensed=lensed)
        if "bbn_predictor" in files_named_in(settings):
            # Given a name, CAMB keeps the table for the life of the process, and would miss an edit.
            settings["bbn_predictor"] = camb.bbn.BBN_table_interpolator(str(settings["bbn_predictor"]))
        return camb.set_params(**settings)

    def z_re(self, tau: float) -> float:
        """Return the mid-point of reionization. This is quick, and fails wherever a full call would."""
        import camb

        try:
            redshift = float(camb.get_zre_from_tau(self.parameters(tau, lensed=False), tau))
        except (camb.CAMBError, ValueError, TypeError, AssertionError) as error:
            raise UserError(f"CAMB refuses τ = {tau:g} with these parameters: {str(error).strip()}") from None
        if redshift <= 0:
            raise UserError(f"no reionization history in CAMB gives τ = {tau:g}. Narrow theory.tau.")
        return redshift

    def redshifts(self, taus: Sequence[float]) -> Vector:
        """Return the mid-point of reionization for each τ."""
        return np.array([self.z_re(tau) for tau in taus])

    def spectra(self, tau: float, *, lensed: bool) -> Array:
        """Return C_ℓ (spectrum, ℓ) in the order of SPECTRA from one call to CAMB."""
        return _from_camb(self.parameters(tau, lensed=lensed), "total" if lensed else "unlensed_total", tau)

    def lensing(self, tau: float) -> Array:
        """Return what lensing adds to them."""
        return self.spectra(tau, lensed=True) - self.spectra(tau, lensed=False)

    def with_r(self, r: float) -> "Cosmology":
        """Add tensors. Their tilt is fixed, at 0 unless `camb` gives one, so that their spectra are linear in r."""
        return replace(self, camb={"nt": 0, "ntrun": 0, **self.camb, "r": r}) if r else self

    def tensors(self, tau: float) -> Array:
        """Return the spectra of tensors alone, for r = 1."""
        parameters = self.with_r(1).parameters(tau, lensed=False)
        parameters.WantScalars = False
        parameters.WantTensors = True
        return _from_camb(parameters, "tensor", tau)


def _from_camb(parameters: Any, which: str, tau: float) -> Array:
    import camb

    try:
        results = camb.get_results(parameters)
    except camb.CAMBError as error:
        raise UserError(f"CAMB failed at τ = {tau:g}: {str(error).strip()}") from None
    columns = getattr(results, f"get_{which}_cls")(LMAX, CMB_unit="muK", raw_cl=True)
    spectra = columns.T[[0, 3, 1, 2]]  # CAMB's order is TT, EE, BB, TE
    if not np.isfinite(spectra).all():
        raise UserError(f"CAMB's spectra at τ = {tau:g} are not finite. Check the settings that it is given.")
    return spectra


def plan_calls(tau: Sequence[float]) -> list[tuple[float, bool]]:
    """Return the CAMB calls, as (τ, lensed), that a grid over the sorted values `tau` needs."""
    ends = np.array([tau[0], tau[-1]]) ** (2 / 3)
    count = max(4, int(np.ceil((ends[1] - ends[0]) / NODE_SPACING)) + 1)
    nodes = np.array(tau) if len(tau) <= count else np.linspace(ends[0], ends[1], count) ** 1.5
    lensed = np.unique(nodes[[0, len(nodes) // 2, -1]])
    return [(float(node), False) for node in nodes] + [(float(node), True) for node in lensed]


def assemble(calls: Sequence[tuple[float, bool]], results: Sequence[Array], tau: Vector) -> dict[str, Array]:
    """Return the lensed spectra (τ, ℓ) from the results of `plan_calls`."""
    by_call = dict(zip(calls, results, strict=True))
    unlensed = {node: cl for (node, lensed), cl in by_call.items() if not lensed}
    lensing = {node: cl - unlensed[node] for (node, lensed), cl in by_call.items() if lensed}
    spectra = _spline(unlensed, lambda t: t ** (2 / 3), tau)
    if lensing:
        spectra = spectra + splined_lensing(lensing, tau)
    return dict(zip(SPECTRA, spectra.transpose(1, 0, 2), strict=True))


def splined_lensing(by_tau: Mapping[float, Array], tau: Vector) -> Array:
    """Return what lensing adds (τ, spectrum, ℓ), from its value at a few τ."""
    return _spline(by_tau, lambda t: np.exp(2 * t), tau)


def _spline(by_tau: Mapping[float, Array], abscissa: Callable[[Vector], Vector], tau: Vector) -> Array:
    """Interpolate values at a few τ to `tau`, by a cubic spline in `abscissa` of τ."""
    values = np.array(list(by_tau.values()))
    if len(values) == 1:
        return values
    nodes = np.array(list(by_tau))
    return scipy.interpolate.CubicSpline(abscissa(nodes), values)(abscissa(tau))
