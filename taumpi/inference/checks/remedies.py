"""What the failure of each check means, and what to do about it, in few enough words to list them all at once.

A check's own message has the figures, and advice that fits the case. The checks of the noise stand first, since a fault
in those can fail the later ones too.
"""

from collections.abc import Iterable

REMEDIES = {
    "difference": "The maps' difference does not have the stated noise. Mend each map's `noise`.",
    "evenness": "The noise varies over the sky, and its model does not. Give a covariance or simulations.",
    "gain": "The two maps hold the sky at different amplitudes. Check their units and calibration.",
    "held_out": "The noise model does not fit the simulations kept back from it. Check that they are alike.",
    "shared_simulations": "The two maps' noise simulations are correlated. Subtract their sky with noise.input_sky.",
    "residuals": "Too few simulations stand for the noise. Raise noise.hold_out.",
    "mean_template": "The simulations' mean is not in the data. Check noise.input_sky.",
    "bb_null": "There are more B modes than lensing makes. Clean the foregrounds better, or mask more.",
    "eb_null": "E and B are correlated. Check the polarisation angle.",
    "fit_ee": "No τ fits the EE spectrum. Check the unit, the window and the cleaning.",
    "fit_te": "No τ fits the TE spectrum. Check the polarisation convention and the unit.",
    "fit_tt": "The theory does not fit TT. Check the unit, the beam and the temperature mask.",
    "fit_bb": "No r fits the BB spectrum. Clean the foregrounds better, or mask more.",
    "cleaning": 'The plain fit leaves a foreground in a noisy map. Set cleaning = "weighted".',
    "foregrounds": "The channels' sum still holds a foreground. Remove more moments, or mask more.",
    "shared_template": "One template's noise is in both maps. Clean them with independent halves.",
    "aliasing": "The maps hold power from above the band limit. Smooth them before they are degraded.",
    "processing_mask": "The processing mask reaches into the analysed sky. Let it keep more of the sky.",
    "unobserved": "Filling the unobserved sky moves τ. Give the map its own `mask`.",
    "fiducial": "τ is too far from the fiducial. Move theory.fiducial_tau, or raise spectra.lmax.",
    "drift": "Quadratic momento is biased this far from the fiducial. Move theory.fiducial_tau.",
    "correlation": "SimLow's error is too small, as the multipoles are correlated. Use momento or DELFI.",
    "below_lmin": "The multipoles below lmin leak into those above. Set spectra.project_below.",
    "measured_noise": "Noise measured from the maps is too uncertain for the pixel likelihood. Use momento.",
    "independence": "Two of the combined maps share noise. Leave one out.",
    "consistency": "The combined pairs disagree on τ. Look at each pair's own checks.",
    "pair_consistency": "Two pairs that see one sky disagree on τ. Look for a fault in a map of one of them.",
    "method_consistency": "Two likelihoods of one pair disagree on τ. Look at the pair's other checks.",
    "grid_edge": "The posterior is cut off by the τ grid. Widen theory.tau, and check the maps' unit.",
    "r_edge": "The posterior of r is cut off by its range. Widen theory.r.",
    "grid_step": "The τ grid is too coarse for this likelihood. Lower theory.tau.step.",
    "validation": "On simulated skies its errors were wrong. Use another likelihood, or mend the noise.",
}


def causes_first(checks: Iterable[str]) -> list[str]:
    """Return the names of some checks in the order in which their failures are best mended."""
    places = {name: place for place, name in enumerate(REMEDIES)}
    return sorted(checks, key=lambda name: places.get(name, len(places)))


def remedy_for(check: str) -> str:
    """Return what the failure of a check means, and what to do."""
    return REMEDIES.get(check, "The report says what was found.")
