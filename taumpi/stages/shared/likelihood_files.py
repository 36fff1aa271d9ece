"""A likelihood from its file alone: a product, or a published table."""

import warnings
from os import PathLike
from pathlib import Path

from taumpi.errors import TrustWarning, UserError, blame
from taumpi.files.published import read_published_table
from taumpi.files.text import open_binary
from taumpi.inference.checks.grid import grid_failures
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.scan import posteriors
from taumpi.likelihoods.base import Likelihood
from taumpi.products.hdf5 import Tree, read_product
from taumpi.products.layouts import SURFACES
from taumpi.stages import STAGES
from taumpi.stages.shared.trust import stamped_failures


def is_product(path: Path) -> bool:
    with open_binary(path) as file:
        return file.read(4) == b"\x89HDF" or path.suffix == ".h5"


def likelihood_from(tree: Tree) -> Likelihood:
    """The stage that made a likelihood knows the layout that it names."""
    for listed in STAGES:
        if listed.name == tree.get("stage") and "kind" in tree:
            return listed.load().layouts[tree["kind"]].unpack(tree)
    raise UserError(f"it is a product of tau-{tree.get('stage')}, not a likelihood that this taumpi knows.")


def read_likelihood(path: Path) -> Likelihood:
    if not is_product(path):
        return read_published_table(path)
    tree = read_product(path)
    with blame(path):
        return likelihood_from(tree)


def distrust_of(path: Path) -> str | None:
    """Return the warning that a likelihood's file deserves."""
    if not is_product(path):
        return None
    tree = read_product(path, ["tau", "log_likelihood", "surface"])
    of_r = SURFACES.unpack(tree["surface"]).of_r if "surface" in tree and "BB" in tree["spectra"] else None
    posterior, step = posteriors(tree["tau"], tree["log_likelihood"][None]), tree["tau"][1] - tree["tau"][0]
    trust = Trust(failures=stamped_failures(tree) | grid_failures(posterior, tree["method"], step, of_r))
    return trust.warning(str(path)) if trust.failures else None


def load_likelihood(path: str | PathLike[str]) -> Likelihood:
    """Open a likelihood product, or a text table in the form of Cobaya's low-ℓ EE.

    A product that has failed a check gives a TrustWarning.
    """
    likelihood = read_likelihood(Path(path))
    if message := distrust_of(Path(path)):
        warnings.warn(message, TrustWarning, stacklevel=2)
    return likelihood
