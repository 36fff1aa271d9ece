"""What a pair's checks must cover, which follows from the likelihoods that use it."""

from typing import NamedTuple

from taumpi.config.likelihoods import USUAL_LMAX, LikelihoodSettings
from taumpi.inference.checks.suite import testable_assumptions
from taumpi.likelihoods.assumptions import Assumption
from taumpi.workflow.context import Context
from taumpi.workflow.likelihood_stage import assumptions_of


class Scope(NamedTuple):
    """The multipoles of the likelihoods that start at one lmin. Lower ℓ do not bear on them."""

    lmin: int
    lmax: int
    assumptions: dict[str, frozenset[Assumption]]  # of each kind of likelihood that assumes something testable
    with_model: list[str]  # the kinds whose noise is the Gaussian model
    with_residuals: list[str]  # and those whose noise is the user's simulations


def _scope(context: Context, lmin: int, likelihoods: list[LikelihoodSettings]) -> Scope:
    config = context.config
    highest = []
    assumptions = {}
    with_residuals = set()
    for settings in likelihoods:
        highest.append(config.lmax if settings.uses_every_multipole else config.multipoles(settings)[-1])
        testable = assumptions_of(context.plan, settings) & testable_assumptions(lmin)
        if testable:
            assumptions[settings.kind] = testable
        if context.residuals.are_noise_of(settings):
            with_residuals.add(settings.kind)
    with_model = {settings.kind for settings in likelihoods} - with_residuals
    return Scope(lmin, max(highest), dict(sorted(assumptions.items())), sorted(with_model), sorted(with_residuals))


def scopes_of(context: Context, pair: str) -> list[Scope]:
    """Return a scope for each lmin of the likelihoods that use a pair, alone or in a combination."""
    config = context.config
    by_lmin: dict[int, list[LikelihoodSettings]] = {}
    for user, name in config.likelihood_keys:
        if pair == user or pair in config.members(user):
            settings = context.narrowing.widest(user, name)
            by_lmin.setdefault(settings.lmin, []).append(settings)
    if not by_lmin:
        return [Scope(2, min(USUAL_LMAX, config.lmax), {}, [], [])]
    return [_scope(context, lmin, by_lmin[lmin]) for lmin in sorted(by_lmin)]
