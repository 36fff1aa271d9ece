"""A likelihood from its file alone: a product, or a published table."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any

from taumpi.errors import TrustWarning, UserError
from taumpi.files.published import read_published_table
from taumpi.files.text import open_binary
from taumpi.inference.checks.grid import failures_on_grid
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.scan import posteriors
from taumpi.likelihoods.base import Likelihood
from taumpi.products.hdf5 import Tree, read_product
from taumpi.products.layout import Layout
from taumpi.products.layouts import SURFACES
from taumpi.stages import STAGES
from taumpi.trust.verdicts import stamped_failures


def is_product(path: Path) -> bool:
    """Say whether a file is HDF5, or is named as if it were."""
    with open_binary(path) as file:
        return file.read(4) == b"\x89HDF" or path.suffix == ".h5"


def _layout(path: Path, tree: Tree) -> Layout[Any]:
    """Return the layout that a likelihood's product names. The stage that made it knows it."""
    for entry in STAGES:
        if entry.name == tree.get("stage") and "kind" in tree:
            return entry.load().layouts[tree["kind"]]
    raise UserError(f"{path}: it is a product of tau-{tree.get('stage')}, not a likelihood that this taumpi knows.")


def read_likelihood(path: Path) -> Likelihood:
    """Return the likelihood in a file, with no warning of its failed checks."""
    if not is_product(path):
        return read_published_table(path)
    tree = read_product(path)
    return _layout(path, tree).unpack(tree)


def trust_warning(path: Path) -> str | None:
    """Return the warning that a likelihood's file deserves, or None if it has failed no check."""
    if not is_product(path):
        return None
    tree = read_product(path, ["tau", "log_likelihood", "surface"])
    posterior = posteriors(tree["tau"], tree["log_likelihood"][None])
    posterior_of_r = None
    if "surface" in tree and "BB" in tree["spectra"]:
        posterior_of_r = SURFACES.unpack(tree["surface"]).of_r
    assumptions = _layout(path, tree).stored_class.assumes
    step = tree["tau"][1] - tree["tau"][0]
    failures = stamped_failures(tree) | failures_on_grid(posterior, assumptions, step, posterior_of_r)
    return Trust(failures=failures).warning(str(path)) if failures else None


def load_likelihood(path: str | PathLike[str]) -> Likelihood:
    """Open a likelihood product, or a text table in the form of Cobaya's low-ℓ EE.

    A product that has failed a check gives a TrustWarning.
    """
    likelihood = read_likelihood(Path(path))
    message = trust_warning(Path(path))
    if message:
        warnings.warn(message, TrustWarning, stacklevel=2)
    return likelihood
