"""The posterior that [mcmc] describes, as Cobaya sees it."""

from dataclasses import replace
from pathlib import Path

from taumpi.config.likelihoods import TableSettings
from taumpi.config.mcmc import AmplitudePrior
from taumpi.config.schema import Config
from taumpi.engine.ranks import World
from taumpi.engine.targets import Target
from taumpi.errors import UserError
from taumpi.inference.lcdm import HIGH_ELL, OURS, Problem
from taumpi.products.writing import write_whole
from taumpi.stages.mcmc.data import packages_path


def _our_file(config: Config, chain: Target, name: str) -> Path:
    """Return the file from which Cobaya reads the low-ℓ likelihood of this name."""
    table = config.likelihoods[name]
    if not isinstance(table, TableSettings):
        return chain.parents[0].path
    if isinstance(table.file, Path):
        return table.file
    path = chain.checkpoints.folder / "table.npy"  # the table is an array, and Cobaya takes only a file
    write_whole(path, table.file.npy)
    return path


def problem_of(config: Config, world: World, chain: Target) -> Problem:
    """Return the likelihoods and priors that a config's chain samples. Collective."""
    settings = config.mcmc
    assert settings is not None
    likelihoods = dict(settings.cobaya)
    ours = settings.likelihood
    if ours:
        likelihoods[OURS] = {"file": str(world.on_root(lambda: _our_file(config, chain, ours)))}
    if not likelihoods:
        raise UserError("[mcmc] names no likelihood. Give mcmc.likelihood, mcmc.cobaya, or both.")
    problem = Problem(likelihoods, packages_path(settings), config.theory.cosmology.camb, free=settings.priors)
    if max(problem.spectra.values()) < HIGH_ELL:
        prior = settings.amplitude_prior or AmplitudePrior()
        stated = f"10⁹ A_s e^(−2τ) = {prior.mean} ± {prior.std}"
        world.console.inform(
            f"  mcmc: no high-ℓ data, so of ΛCDM's parameters τ and A_s vary, under the prior {stated}"
        )
        return replace(problem, amplitude_prior=(prior.mean, prior.std))
    if settings.amplitude_prior:
        raise UserError("mcmc.amplitude_prior stands in for high-ℓ data, and mcmc.cobaya has some. Remove one of them.")
    if ours and "A_planck" in problem.sampled:
        return replace(problem, likelihoods=likelihoods | {OURS: likelihoods[OURS] | {"calibration_param": "A_planck"}})
    return problem
