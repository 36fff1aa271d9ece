"""The noise that the config describes for a map or a template, on the polarisation mask."""

import numpy as np

from taumpi.arrays import Mask, Matrix, Vector, generator
from taumpi.commands.context import Run
from taumpi.errors import UserError, blame
from taumpi.files.config import Noise, NoiseModel
from taumpi.files.covariances import read_covariance
from taumpi.files.maps import read_variance
from taumpi.files.spectra import read_noise_spectrum
from taumpi.files.units import BELIEVABLE, challenge
from taumpi.noise import models
from taumpi.noise.components import Components
from taumpi.noise.learnt import fit_components
from taumpi.sky.degrade import fill_unset
from taumpi.sky.harmonics import nside_of
from taumpi.sky.masks import regrade

TEMPLATE_SIMULATIONS = 200  # are enough for a term that enters times α²


def given(run: Run, model: NoiseModel, mask: Mask) -> Matrix:
    sky = run.config.sky
    if model.covariance:
        return read_covariance(model.covariance, mask, sky.regularisation_uk.polarisation)
    if model.spectrum is None:
        return models.from_spectrum(models.white_spectrum(model.white_uk_arcmin or 0, sky.lmax), mask, run.window[1])
    covariance = models.from_spectrum(read_noise_spectrum(model.spectrum, sky.lmax), mask, run.window[1])
    if model.spectrum.check_unit:
        challenge(f"the pixel noise from {model.spectrum.path}", np.sqrt(covariance[0, 0]), BELIEVABLE["maps", "P"])
    return covariance


def from_variance(run: Run, noise: Noise, mask: Mask) -> Matrix | None:
    if noise.variance is None:
        return None
    variance, fine = read_variance(noise.variance.path, noise.variance), 2 * nside_of(len(mask))
    for component in variance:
        fill_unset(component)
    density = np.array([regrade(component, fine) for component in models.noise_density(variance, fine)])
    covariance = models.from_variance(density, mask, run.window[1])
    if noise.variance.check_unit:
        challenge(
            f"the noise rms from {noise.variance.path}",
            np.sqrt(np.median(covariance.diagonal())),
            BELIEVABLE["maps", "P"],
        )
    return covariance


def on_mask(maps: Matrix, mask: Mask, key: str) -> Matrix:
    """Return simulations (simulation, 2, pixel) as rows of Q then U on the mask."""
    rows = maps[..., mask].reshape(len(maps), 2 * mask.sum()).astype(float)
    if np.isnan(rows).any():
        raise UserError(f"{key}.noise: a simulation has unset pixels inside sky.polarisation_mask. Mask them.")
    return rows


def coefficients_of(run: Run, name: str) -> dict[str, float]:
    """Return the polarisation's cleaning coefficient of each of a map's templates."""
    if not (templates := run.config.maps[name].clean_with):
        return {}
    tree = run.read(run.plan.map(name), ["polarisation"])
    if "polarisation" not in tree:
        raise UserError(f"maps.{name}.file has no polarisation, which spectra.estimate needs.")
    return dict(zip(templates, tree["polarisation"]["coefficients"].tolist(), strict=True))


def _template_simulations(run: Run, name: str, mask: Mask) -> Matrix | None:
    target = run.plan.simulated("templates", name)
    return on_mask(run.read(target, ["QU"])["QU"][:TEMPLATE_SIMULATIONS], mask, f"templates.{name}") if target else None


def template_covariance(run: Run, name: str, mask: Mask) -> Matrix | None:
    """Return a template's noise, if the config describes it. Of simulations, only the E and B spectra are fitted."""
    noise = run.config.templates[name].noise
    with blame(f"templates.{name}.noise"):
        if noise and noise.is_given:
            return given(run, noise, mask)
    if (samples := _template_simulations(run, name, mask)) is None:
        return None
    root, components = samples.T / np.sqrt(len(samples)), Components.on(mask, run.window[1])
    return (
        fit_components(components, root, len(samples), 1e-3 * np.mean(samples**2))[1]
        if samples.any()
        else root @ root.T
    )


def draws_of(run: Run, name: str, covariance: Matrix, count: int) -> Matrix:
    root = models.square_root(covariance)
    return generator(run.config.seed, "template noise", name).standard_normal((count, root.shape[1])) @ root.T


def template_samples(run: Run, name: str, mask: Mask) -> Matrix | None:
    """Return realisations (realisation, pixel) of a template's noise, if the config describes it."""
    if (samples := _template_simulations(run, name, mask)) is not None:
        return samples
    covariance = template_covariance(run, name, mask)
    return None if covariance is None else draws_of(run, name, covariance, TEMPLATE_SIMULATIONS)


def uncertain_templates(run: Run, name: str, mask: Mask) -> Matrix:
    """Return the templates (template, pixel) that a map marginalises over."""
    settings = run.config.maps[name]
    trees = [run.read(run.plan.degraded("templates", t)) for t in settings.clean_with if settings.marginalise]
    rows: list[Vector] = [tree["P"]["maps"][:, mask].ravel() for tree in trees if "P" in tree]
    return np.array([row for row in rows if row.any()]).reshape(-1, 2 * mask.sum())


def weighting_covariances(run: Run, pair: str) -> list[Matrix]:
    """Return each map's noise as the estimator and the pixel likelihood take it: blind to marginalised templates."""
    trees = [run.read(target, ["covariance", "marginalised"]) for target in run.plan.noises(pair)]
    return [models.marginalised(tree["covariance"], tree.get("marginalised", np.empty(0))) for tree in trees]
