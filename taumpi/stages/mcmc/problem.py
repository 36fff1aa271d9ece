"""The posterior that [mcmc] describes, as Cobaya sees it."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from taumpi.config.likelihoods import TableSettings
from taumpi.config.mcmc import AmplitudePrior
from taumpi.errors import UserError
from taumpi.inference.lcdm import HIGH_ELL, OURS, Problem
from taumpi.products.writing import write_whole
from taumpi.stages.shared.base import Config, Target, World


@contextmanager
def cobaya_quietened() -> Iterator[None]:
    """Put Python's logging back as it was, since a Problem switches it off and Cobaya takes it over."""
    disabled, handlers, level = logging.root.manager.disable, list(logging.root.handlers), logging.root.level
    try:
        yield
    finally:
        logging.disable(disabled)
        logging.root.handlers[:] = handlers
        logging.root.setLevel(level)


def _our_file(config: Config, chain: Target, name: str | None) -> Path | None:
    if not isinstance(table := config.likelihoods.get(name or ""), TableSettings):
        return chain.parents[0].path if name else None
    if isinstance(table.file, Path):
        return table.file
    write_whole(path := chain.path.with_name("table.npy"), table.file.npy)  # Cobaya takes only a file
    return path


def problem_of(config: Config, world: World, chain: Target) -> Problem:
    """Collective."""
    settings = config.mcmc
    assert settings is not None
    likelihoods, ours = dict(settings.cobaya), world.once(lambda: _our_file(config, chain, settings.likelihood))
    packages = settings.packages_path or os.environ.get("COBAYA_PACKAGES_PATH")
    if likelihoods and not (packages and Path(packages).is_dir()):
        cause = f"{packages} is not a folder" if packages else "no folder is named"
        raise UserError(
            f"mcmc.cobaya needs Cobaya's data, and {cause}.\nSet COBAYA_PACKAGES_PATH or mcmc.packages_path. "
            f"To fetch them: cobaya-install {' '.join(likelihoods)} -p DIR"
        )
    if ours:
        likelihoods[OURS] = {"file": str(ours)}
    if not likelihoods:
        raise UserError("[mcmc] names no likelihood. Give mcmc.likelihood, mcmc.cobaya, or both.")
    problem = Problem(likelihoods, packages and str(packages), config.theory.camb)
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
