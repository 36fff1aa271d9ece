"""Likelihoods on disk: taumpi's products, and text tables in the form of Cobaya's low-ℓ EE."""

import io
from collections.abc import Collection, Mapping
from os import PathLike
from pathlib import Path

import numpy as np

from taumpi.errors import UserError
from taumpi.files.products import Tree, read_product, write_text
from taumpi.files.tables import read_table
from taumpi.files.text import open_binary
from taumpi.files.trees import from_tree, to_tree
from taumpi.inference.checks.grid import grid_failures
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.scan import posteriors
from taumpi.likelihoods import table
from taumpi.likelihoods.base import Likelihood
from taumpi.likelihoods.delfi import Delfi
from taumpi.likelihoods.momento import Momento
from taumpi.likelihoods.pixel import PixelLikelihood
from taumpi.likelihoods.quadratic import QuadraticMomento
from taumpi.likelihoods.simlow import SimLow

KINDS: dict[str, type[Likelihood]] = {
    "simlow": SimLow,
    "momento": Momento,
    "quadratic momento": QuadraticMomento,
    "delfi": Delfi,
    "pixel": PixelLikelihood,
}


def likelihood_tree(likelihood: Likelihood) -> Tree:
    kind = next(name for name, cls in KINDS.items() if isinstance(likelihood, cls))
    return {"kind": kind, "method": likelihood.method, **to_tree(likelihood)}


def likelihood_from(tree: Tree) -> Likelihood:
    return from_tree(KINDS[tree["kind"]], tree)


def is_product(path: Path) -> bool:
    with open_binary(path) as file:
        return file.read(4) == b"\x89HDF" or path.suffix == ".h5"


def read_likelihood(location: str | PathLike[str]) -> Likelihood:
    path = Path(location)
    if not is_product(path):
        return read_published_table(path, range(2, table.LMAX + 1))
    tree = read_product(path)
    if tree.get("kind") not in KINDS:
        raise UserError(f"{path} is a product of tau-{tree.get('stage')}, not a likelihood.")
    return likelihood_from(tree)


def failure_stamp(failures: Mapping[str, str]) -> Tree:
    """Return the attributes by which a likelihood's file carries the checks of the data that it failed."""
    return {"failed_checks": list(failures), "failure_messages": list(failures.values())}


def stamped_failures(stamp: Tree) -> dict[str, str]:
    return dict(zip(stamp.get("failed_checks", ()), stamp.get("failure_messages", ()), strict=True))


def distrust_of(location: str | PathLike[str]) -> str | None:
    """Return the warning that a likelihood's file deserves, from that file alone."""
    if not is_product(path := Path(location)):
        return None
    tree = read_product(path, ["tau", "log_likelihood"])
    posterior, step = posteriors(tree["tau"], tree["log_likelihood"][None]), tree["tau"][1] - tree["tau"][0]
    trust = Trust(failures=stamped_failures(tree) | grid_failures(posterior, tree["method"], step))
    return trust.warning(str(path)) if trust.failures else None


def read_published_table(path: Path, ell: range) -> table.Table:
    values = read_table(path).values
    if values.shape != (table.ROWS, table.LMAX - 1):
        raise UserError(
            f"{path} has {values.shape[0]} rows of {values.shape[1]}. A low-ℓ EE table has {table.ROWS} rows "
            f"of {table.LMAX - 1}, for ℓ = 2 to {table.LMAX}."
        )
    if np.isnan(values).any():
        raise UserError(f"{path} has an empty cell in row {np.isnan(values).any(axis=1).argmax() + 1}.")
    return table.Table(spectra=["EE"], lmin=ell[0], lmax=ell[-1], values=values)


def exported_table(packages_path: Path) -> Path:
    return packages_path / "data" / "planck_2018_lowE_native" / "prob_table.txt"


def export_table(likelihood: SimLow, packages_path: Path, *, mock: bool, failed: Collection[str] = ()) -> None:
    """Write SimLow where Cobaya's planck_2018_lowl.EE looks for its table."""
    text = io.StringIO()
    label = "SimLow from taumpi, not Planck's table" + (". MOCK data" if mock else "")
    label += f". FAILED checks: {', '.join(failed)}" if failed else ""
    np.savetxt(text, table.tabulate(likelihood), fmt="%.6f", header=label)
    write_text(exported_table(packages_path).with_name("version.dat"), "v1")
    write_text(exported_table(packages_path), text.getvalue())
