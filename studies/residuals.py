"""A heavy-tailed, red systematic that is common to two MOCK maps, under the Gaussian noise model and under residuals.

python studies/residuals.py FOLDER [SEED [POWER [HOLD_OUT]]]. It takes a quarter of an hour on one core.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import healpy as hp
import numpy as np

import taumpi

NSIDE = 8
TAU = 0.06
UK_ARCMIN = 40
SIMULATIONS = 600
SKIES = 2000
CHECKED = 60  # of those skies
DEGREES_OF_FREEDOM = 5  # of the Student's t that is the systematic's amplitude, which is one number for a whole map
POWER = 8e-4  # of the systematic at ℓ = 4, in µK², in EE and in BB. It falls as ℓ⁻²·⁵
ELL = np.maximum(np.arange(3 * NSIDE), 2)


def fields(ee, bb, count, rng):
    """Return Gaussian Q and U (map, 2, pixel) with the default window."""
    ell, m = hp.Alm.getlm(3 * NSIDE - 1)
    window = (1 + np.cos(np.pi * np.clip((ell - NSIDE) / (2 * NSIDE), 0, 1))) / 2 * (ell >= 2)
    real, imaginary = rng.standard_normal((2, count, 2, len(ell)))
    alm = np.where(m, (real + 1j * imaginary) / 2**0.5, real) * np.sqrt([ee[ell], bb[ell]]) * window
    return np.array([hp.alm2map_spin(list(of_map), NSIDE, 2, 3 * NSIDE - 1) for of_map in alm])


def residuals(count, power, rng):
    """Return each map's noise, with the systematic."""
    red = power * (ELL / 4) ** -2.5
    amplitudes = np.sqrt((DEGREES_OF_FREEDOM - 2) / rng.chisquare(DEGREES_OF_FREEDOM, count))
    common = amplitudes[:, None, None] * fields(red, red, count, rng)
    white = np.full(len(ELL), np.radians(UK_ARCMIN / 60) ** 2)
    return {name: common + fields(white, white, count, rng) for name in "AB"}


def config(skies, simulations, noise, hold_out):
    fit = {"hold_out": int(hold_out)} if hold_out else {}
    return {
        "mock": True,
        "sky": {"nside": NSIDE, "pixel_window": False},
        "theory": {"tau": {"min": 0.01, "max": 0.14, "step": 0.002}},
        "spectra": {"estimate": ["EE", "BB"]},
        "simulations": {"noise": noise},
        "maps": {
            name: {"file": skies[name][0], "prepared": True, "noise": {"simulations": simulations[name], **fit}}
            for name in "AB"
        },
        "pairs": {"AxB": {"maps": ["A", "B"]}},
        "likelihoods": {
            "momento": {"method": "momento"},
            "simlow": {"method": "simlow"},
            "delfi": {"method": "delfi", "networks": [{"mades": 5}, {"mades": 3, "units": 75}]},
        },
    }


def main(folder, seed=0, power=POWER, hold_out=None):
    warnings.simplefilter("ignore", taumpi.TrustWarning)
    rng = np.random.default_rng(int(seed))
    cl = taumpi.theory_spectra(tau=TAU)
    simulations = residuals(SIMULATIONS, float(power), rng)
    cmb = fields(cl["ee"], cl["bb"], SKIES, rng)
    skies = {name: cmb + noise for name, noise in residuals(SKIES, float(power), rng).items()}

    for noise in ("model", "residuals"):
        analysis = taumpi.Analysis(config(skies, simulations, noise, hold_out), output=Path(folder)).run("compare")
        for name in analysis.likelihoods:
            found = analysis.apply(skies, likelihood=name, true_tau=TAU)
            width = found.std.mean()
            recovery = found.recovery
            print(
                f"{noise} {name}: width {width:.4f}; peak off by {recovery.bias / width:+.2f}σ ± "
                f"{recovery.bias_error / width:.2f} and mean by {(found.mean.mean() - TAU) / width:+.2f}σ; covers "
                f"{recovery.coverage_68:.1%} ± {recovery.coverage_68_error:.1%} and {recovery.coverage_95:.1%}; "
                f"its own sky fails {analysis.posterior(likelihood=name).failed_checks}",
                flush=True,
            )
    for name in ("simlow", "delfi"):
        found = analysis.apply({key: maps[:CHECKED] for key, maps in skies.items()}, likelihood=name, check=True)
        failures = Counter(check for of_sky in found.failed_checks for check in of_sky)
        print(f"residuals {name}: {found.trust.count('failed')} of {CHECKED} skies fail: {dict(failures)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
