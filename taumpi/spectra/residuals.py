"""The user's own noise simulations in place of the Gaussian noise model. Each is called a *residual*.

Residuals are given by the letter of their map, as (residual, pixel) in µK, Q then U on the mask. A row is the same
simulation in every map, so whatever the maps have in common is kept.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from taumpi.arrays import Matrix, Spectra
from taumpi.spectra.estimator import Estimator, Modes, with_strays
from taumpi.spectra.simulation import Simulator, build_simulator
from taumpi.spectra.terms import map_of


def modes_of_the_sky(estimator: Estimator, fiducial: Spectra) -> Modes:
    """Return the law of the weighted modes without the maps' noise. The strays stay, since no residual holds them."""
    letters = {map_of(slot) for slot in estimator.weights}
    noiseless = replace(estimator.modes, noise={})
    return with_strays(noiseless, estimator.weights, estimator.geometry, fiducial, also_within=letters)


def modes_of_residuals(estimator: Estimator, residuals: Mapping[str, Matrix]) -> dict[str, Matrix]:
    """Return n = Wᵀ(residual) as (mode, residual), by slot."""
    modes: dict[str, Matrix] = {}
    for letter, of_map in residuals.items():
        modes |= estimator.weigh(letter, None, of_map)
    return modes


def simulator_with_residuals(estimator: Estimator, fiducial: Spectra, residuals: Mapping[str, Matrix]) -> Simulator:
    """Return a simulator whose every draw is a Gaussian sky with one of the residuals."""
    of_the_sky = build_simulator(modes_of_the_sky(estimator, fiducial), estimator.unmixing, fiducial)
    modes = modes_of_residuals(estimator, residuals)
    in_temperature = np.zeros_like(next(iter(modes.values())))
    stacked = np.vstack([modes.get(slot, in_temperature) for slot in of_the_sky.slots])
    return replace(of_the_sky, residuals=(stacked.T / of_the_sky.scale).astype(np.float32, order="C"))
