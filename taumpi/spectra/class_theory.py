"""Spectra of any reionization history, from CLASS (Blas, Lesgourgues and Tram 2011), at fixed A_s e^(−2τ).

At these multipoles lensing is power that leaks down from small scales, which know a history only by its τ. So CLASS
runs unlensed, and CAMB's lensing of the same τ is added.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from taumpi.arrays import Array
from taumpi.errors import UserError
from taumpi.spectra.reionization import EARLIEST, Background, History
from taumpi.spectra.theory import LMAX, SPECTRA, Cosmology

# CLASS copies a parameter into 1,024 bytes unchecked, and a longer one corrupts its memory.
MOST_POINTS = 90
MOST_BYTES = 1000
RESIDUAL = 2e-4  # the x_e that recombination leaves. CLASS cannot take less
SHARPEST = 0.1  # edge, in z. At a sharper one CLASS shortens its steps until its memory runs out
PRECISION = {
    "l_max_scalars": 200,
    "l_max_tensors": 300,
    "reionization_z_start_max": EARLIEST + 1,
    # At CLASS's own step in time, 0.1, EE jumps by up to 2% as the sharp end of a history moves between two samples.
    "perturbations_sampling_stepsize": 0.03,
    "reionization_sampling": 0.003,
    "l_max_pol_g": 20,
    "l_max_g": 20,
}

# The keys of CAMB whose effect `_settings` hands on to CLASS.
CARRIED = {
    *("H0", "cosmomc_theta", "thetastar", "theta_H0_range", "ombh2", "omch2", "omk", "TCMB", "YHe", "bbn_predictor"),
    *("mnu", "nnu", "num_massive_neutrinos", "w", "wa", "ns", "nrun", "pivot_scalar", "r", "nt", "ntrun"),
}
TENSOR_PIVOT = {"pivot_tensor", "parameterization"}  # these are handed on too, as r and its tilt at the scalar pivot
# Those that need not be. They set CAMB's accuracy, its lensing, which is added, or its tanh, which a table replaces.
CAMB_ALONE = {
    *("lmax", "AccuracyBoost", "lAccuracyBoost", "lSampleBoost", "lens_potential_accuracy"),
    *("deltazrei", "delta_redshift", "include_helium_fullreion", "helium_redshift", "helium_delta_redshift"),
}
NEGLIGIBLE = 3e-3  # a fractional change in C_ℓ, about as large as the two codes' own disagreement


def require_class() -> Any:
    """Return the module classy, or say how to install it."""
    try:
        import classy
    except ImportError:
        raise UserError(
            "a table of x_e(z) needs CLASS. Install taumpi with its `class` extra: pip install '.[class]' in its "
            "folder, or pip install classy. That needs a C and a C++ compiler."
        ) from None
    return classy


def _as_text(history: History) -> dict[str, Any]:
    """Return a history as CLASS's settings. The last x_e must be 0, which stands for recombination's."""
    z = ",".join(f"{value:.6f}" for value in history.z)
    xe = ",".join(f"{value:.7f}" for value in np.maximum(history.xe[:-1], RESIDUAL)) + ",0"
    assert max(len(z), len(xe)) < MOST_BYTES
    return {
        "reio_parametrization": "reio_inter",
        "reio_inter_num": len(history.z),
        "reio_inter_z": z,
        "reio_inter_xe": xe,
    }


@dataclass(frozen=True)
class ClassTheory:
    """CLASS, with the cosmology that CAMB is given."""

    cosmology: Cosmology

    @cached_property
    def background(self) -> Background:
        """The expansion and the baryons, which give a history its τ."""
        return Background.of(self.cosmology)

    @cached_property
    def _settings(self) -> dict[str, Any]:
        """CAMB's cosmology, in CLASS's words."""
        camb = self.cosmology.parameters(0.06, lensed=False)
        power = camb.InitPower
        massive = camb.num_nu_massive if camb.omnuh2 else 0
        settings = {
            "H0": camb.H0,
            "omega_b": camb.ombh2,
            "omega_cdm": camb.omch2,
            "Omega_k": camb.omk,
            "T_cmb": camb.TCMB,
            "YHe": camb.YHe,
            "n_s": power.ns,
            "alpha_s": power.nrun,
            "k_pivot": power.pivot_scalar,
            "N_ur": camb.N_eff - 1.0132 * massive,  # what a massive neutrino counts for in CLASS
        }
        if massive:
            settings |= {"N_ncdm": 1, "deg_ncdm": massive, "omega_ncdm": camb.omnuh2}
        if (camb.DarkEnergy.w, camb.DarkEnergy.wa) != (-1, 0):
            settings |= {"Omega_Lambda": 0, "w0_fld": camb.DarkEnergy.w, "wa_fld": camb.DarkEnergy.wa}
        if not camb.WantTensors:
            return settings | {key: value for key, value in PRECISION.items() if key != "l_max_tensors"}
        # CLASS has one pivot, so the tensors' amplitude and tilt are moved to the scalars'.
        pivot = power.pivot_scalar
        ratio = float(camb.tensor_power(pivot) / camb.scalar_power(pivot))
        tilt = power.nt + power.ntrun * np.log(pivot / power.pivot_tensor)
        return settings | PRECISION | {"modes": "s,t", "r": ratio, "n_t": tilt, "alpha_t": power.ntrun}

    def _changes_the_spectra(self, key: str) -> bool:
        """Say whether CAMB's unlensed spectra change when one of its settings is left out."""
        others = {name: value for name, value in self.cosmology.camb.items() if name != key}
        if key == "dark_energy_model" and str(self.cosmology.camb[key]).lower() in ("ppf", "darkenergyppf"):
            return False  # it is CLASS's own, and without it CAMB refuses a w that crosses −1
        with_key = self.cosmology.spectra(0.06, lensed=False)
        try:
            without_key = replace(self.cosmology, camb=others).spectra(0.06, lensed=False)
        except (UserError, ValueError):
            return True
        tt, _, ee, bb = with_key
        scale = np.array([tt, np.sqrt(tt * ee), ee, bb])  # TE passes through zero
        return bool((np.abs(without_key - with_key) > NEGLIGIBLE * scale).any())

    def refuse_lost_settings(self) -> None:
        """Stop if CAMB has a setting that changes the spectra, and that CLASS cannot be given."""
        self.cosmology.z_re(0.06)  # this names a parameter that CAMB refuses
        not_carried = sorted(set(self.cosmology.camb) - CARRIED - TENSOR_PIVOT - CAMB_ALONE)
        lost = [key for key in not_carried if self._changes_the_spectra(key)]
        if lost:
            raise UserError(
                f"CLASS computes the spectra of a table of x_e(z), and is not given CAMB's {', '.join(lost)}, which "
                "would change them. Leave it out. CLASS is given the densities, H0, neutrinos, w, wa, YHe, and power "
                "laws with their running and pivots."
            )

    def unlensed(self, history: History) -> Array:
        """Return C_ℓ (spectrum, ℓ) in the order of SPECTRA from one call to CLASS.

        τ is integrated here, since CLASS's own `tau_reio` can miss an early part of a history.
        """
        classy = require_class()
        tau = self.background.optical_depth(history)
        smoothed = self.background.smoothed(history, SHARPEST)
        table = _as_text(self.background.thinned(smoothed, MOST_POINTS))
        amplitude = self.cosmology.amplitude * 1e-9 * np.exp(2 * tau)
        solver = classy.Class()
        solver.set({"output": "tCl,pCl", "A_s": amplitude, **self._settings, **table})
        try:
            solver.compute()
            computed = solver.raw_cl(LMAX)
        except classy.CosmoError as error:
            cause = " ".join(str(error).rpartition("=>")[2].split())
            raise UserError(f"CLASS failed for a history with τ = {tau:.4g}: {cause}") from None
        finally:
            solver.struct_cleanup()
        spectra = [computed.get(name.lower(), np.zeros(LMAX + 1)) for name in SPECTRA]
        return np.array(spectra) * (1e6 * self._settings["T_cmb"]) ** 2

    def departure_from_camb(self, tau: float = 0.06) -> float:
        """Return the largest fractional difference in EE at ℓ ≤ 29, with CAMB's history as a table."""
        import camb

        results = camb.get_background(self.cosmology.parameters(tau, lensed=False))
        z = np.linspace(0, EARLIEST, 1001)
        xe = results.get_background_redshift_evolution(z, ["x_e"])["x_e"]
        ratio = self.unlensed(History(z, xe))[2, 2:30] / self.cosmology.spectra(tau, lensed=False)[2, 2:30]
        return float(np.abs(ratio - 1).max())
