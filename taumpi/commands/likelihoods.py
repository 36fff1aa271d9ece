"""What the four commands that build likelihoods have in common."""

from collections.abc import Sequence

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.commands.context import Run
from taumpi.commands.plan import Target
from taumpi.commands.trust import trust_of_data
from taumpi.errors import UserError
from taumpi.files.likelihoods import failure_stamp, likelihood_tree
from taumpi.files.products import Tree
from taumpi.likelihoods.base import Likelihood


def multipoles(run: Run, target: Target) -> Vector:
    return np.array(run.config.multipoles(run.config.likelihoods[target.key[1]]))


def observed(run: Run, target: Target) -> dict[str, Array]:
    """Return the data of a likelihood's pair: its spectra from ℓ = 2, and its "pixels" if it has maps."""
    (pair, name), ell = target.key, multipoles(run, target)
    tree = run.read(run.plan.spectra(pair))
    for spectrum in run.config.likelihoods[name].spectra:
        if len(missing := ell[np.isnan(tree[spectrum][ell - 2])]):
            raise UserError(
                f"likelihoods.{name} needs {spectrum} at ℓ = {missing[0]}, which pairs.{pair}.measured lacks. "
                "Change the likelihood's lmin, lmax or spectra."
            )
    return {key: tree[key] for key in (*tree["spectra"], "pixels") if key in tree}


def check_data(run: Run, targets: Sequence[Target]) -> None:
    """Stop before any long fit if a likelihood lacks its data."""
    for target in targets if run.world.is_root else ():
        observed(run, target)


def as_one_sky(data: dict[str, Array]) -> dict[str, Array]:
    return {key: values[None] for key, values in data.items()}


def write_likelihood(
    run: Run, target: Target, likelihood: Likelihood, extra: Tree | None = None, *, curve: Vector | None = None
) -> None:
    """Store a likelihood with its curve over the τ grid, and with the checks that it has failed."""
    curve = likelihood.scan(as_one_sky(observed(run, target)))[0] if curve is None else curve
    grid = {"tau": run.theory.tau, "z_re": run.theory.z_re, "log_likelihood": curve}
    grid |= failure_stamp(trust_of_data(run, target).failures)
    run.write(
        target, likelihood_tree(likelihood) | grid | {"pair": target.key[0], "name": target.key[1]} | (extra or {})
    )


def list_products(run: Run, targets: Sequence[Target]) -> None:
    if not run.brief:
        run.show("Likelihoods, for tau-scan:", "\n".join(str(target.path) for target in targets))
