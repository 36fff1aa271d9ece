"""The symbols and terms of the report. A page defines those that it uses."""

import re
from typing import NamedTuple


class Term(NamedTuple):
    """A term, with the pattern by which a page is seen to use it."""

    name: str
    pattern: str
    meaning: str


TERMS = [
    Term(
        "τ", "τ", "The optical depth to reionization. A share 1 − e^(−τ) of the CMB's photons has scattered since then."
    ),
    Term("z_re", "z_re|zrei", "The redshift at which half of the hydrogen was ionised, if that happened in one step."),
    Term("r", r"\br\b", "The tensor-to-scalar ratio, which measures primordial gravitational waves."),
    Term("ℓ", "ℓ", "The multipole. It stands for an angle on the sky of about 180°/ℓ."),
    Term("Cℓ, Dℓ", "ℓ", "The angular power spectrum, and the same times ℓ(ℓ+1)/2π. Both are in µK²."),
    Term("T, Q, U", r"\b[QU]\b", "The temperature of a map, and the two Stokes parameters of its polarisation."),
    Term("TT, TE, EE, BB", "EE|TT", "The spectra of the temperature T, and of the polarisation's E modes and B modes."),
    Term("Nside", "(?i:nside)", "The resolution of a HEALPix map, which has 12 Nside² pixels."),
    Term("pair", "pair", "Two maps of one sky with independent noise, so that their cross-spectrum has no noise bias."),
    Term("combination", "combination", "Several pairs in one likelihood."),
    Term("posterior", "osterior", "The probability of each τ given the data, under a flat prior across the τ grid."),
    Term("width, σ, ±", "width|σ|±", "A standard deviation. That of a posterior is the error of its parameter."),
    Term("fiducial", "fiducial", "The reference model, which sets the weights and the error bars and not the result."),
    Term("ln L", "ln L", "The logarithm of the likelihood."),
    Term("PTE", "PTE", "The probability to exceed: how often a correct model would depart as far by chance."),
    Term("χ², dof", "χ²", "The sum of squared residuals over their errors, and its number of degrees of freedom."),
    Term("rms", "rms", "The root mean square."),
    Term(
        "verdict, trust",
        "verdict|trust",
        "Passed if no check found a fault, unchecked if no maps were checked, or FAILED.",
    ),
    Term("SimLow", "(?i:simlow)", "A likelihood that is fitted to simulated spectra, one multipole at a time."),
    Term("momento", "momento", "A likelihood that is calculated from the mean and the covariance of the spectra."),
    Term("DELFI", "(?i:delfi)", "A likelihood that neural networks learn from simulated spectra."),
    Term("pixel likelihood", "pixel likelihood", "The exact Gaussian likelihood of the maps themselves."),
    Term("A_s, As, logA", "A_s|logA", "The amplitude of the primordial fluctuations. logA is ln(10¹⁰ A_s)."),
    Term("clamp", "clamp", "10⁹ A_s e^(−2τ), which is what the CMB's small scales measure."),
    Term("H0", "H0", "The Hubble constant, in km/s/Mpc."),
    Term("ombh2, omch2", "ombh2", "The densities of baryons and of cold dark matter, Ω_b h² and Ω_c h²."),
    Term("ns", r"\bns\b", "The spectral index of the primordial fluctuations."),
    Term("mnu", "mnu", "The sum of the neutrinos' masses, in eV."),
    Term("theta_MC_100", "theta_MC", "100 times the approximate angle of the sound horizon at recombination."),
    Term("sigma8", "sigma8", "The rms of today's matter density in spheres of 8 Mpc/h."),
    Term("omegam, rdrag", "omegam", "The density of matter, Ω_m, and the sound horizon at the drag epoch in Mpc."),
    Term("omk", r"\bomk\b", "The curvature, Ω_K."),
    Term("w, wa", r"\bwa?\b", "Dark energy's equation of state, w + wa (1 − a) at the scale factor a."),
    Term("A_planck", "A_planck", "Planck's overall calibration."),
]


def terms_in(text: str) -> list[Term]:
    """Return the terms that a text uses."""
    return [term for term in TERMS if re.search(term.pattern, text)]
