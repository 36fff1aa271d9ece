"""The posterior that [mcmc] describes, as Cobaya sees it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from taumpi.config.likelihoods import TableSettings
from taumpi.config.mcmc import AmplitudePrior
from taumpi.errors import UserError
from taumpi.inference.lcdm import HIGH_ELL, OURS, Problem
from taumpi.products.writing import write_whole
from taumpi.stages.mcmc.data import packages_path
from taumpi.stages.shared.base import Config, Target, World


def _our_options(config: Config, chain: Target, name: str) -> dict[str, Any]:
    """Return what Cobaya is told of the low-ℓ likelihood of this name."""
    table = config.likelihoods[name]
    if not isinstance(table, TableSettings):
        return {"file": str(chain.parents[0].path)}
    path = table.file
    if not isinstance(path, Path):  # it is an array, and Cobaya takes only a file
        contents = path.npy
        path = chain.checkpoints.folder / "table.npy"
        write_whole(path, contents)
    return {"file": str(path), "lmin": table.multipoles[0], "lmax": table.multipoles[-1]}


def problem_of(config: Config, world: World, chain: Target) -> Problem:
    """Collective."""
    settings = config.mcmc
    assert settings is not None
    likelihoods = dict(settings.cobaya)
    ours = settings.likelihood
    if ours:
        likelihoods[OURS] = world.once(lambda: _our_options(config, chain, ours))
    if not likelihoods:
        raise UserError("[mcmc] names no likelihood. Give mcmc.likelihood, mcmc.cobaya, or both.")
    problem = Problem(likelihoods, packages_path(settings), config.theory.cosmology.camb)
    if max(problem.spectra.values()) < HIGH_ELL:
        prior = settings.amplitude_prior or AmplitudePrior()
        stated = f"10⁹ A_s e^(−2τ) = {prior.mean} ± {prior.std}"
        world.console.log(f"mcmc: no high-ℓ data, so τ and A_s vary under the prior {stated}")
        return replace(problem, amplitude_prior=(prior.mean, prior.std))
    if settings.amplitude_prior:
        raise UserError("mcmc.amplitude_prior stands in for high-ℓ data, and mcmc.cobaya has some. Remove one of them.")
    if ours and "A_planck" in problem.sampled:
        return replace(problem, likelihoods=likelihoods | {OURS: likelihoods[OURS] | {"calibration_param": "A_planck"}})
    return problem
