"""Products as the text files that other programs open."""

import io
import re
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from taumpi.inference.chain import Chain
from taumpi.likelihoods.simlow import SimLow
from taumpi.likelihoods.table import tabulate
from taumpi.products.writing import write_whole

LABELS = {"tau": r"\tau", "logA": r"\ln(10^{10} A_s)", "ombh2": r"\Omega_b h^2", "omch2": r"\Omega_c h^2", "ns": "n_s"}
LABELS |= {"theta_MC_100": r"100\theta_{MC}", "H0": "H_0", "sigma8": r"\sigma_8", "zrei": "z_{re}", "As": "A_s"}
LABELS["clamp"] = r"10^9 A_s e^{-2\tau}"
LABELS["tau_15_30"] = r"\tau(15, 30)"


def _label(name: str) -> str:
    if knot := re.fullmatch(r"xe_([\dp]+)", name):
        return f"x_e({knot[1].replace('p', '.')})"
    return LABELS.get(name, name.replace("_", r"\_"))


def getdist_files(root: Path) -> list[Path]:
    """Return the files that `write_getdist` writes."""
    return [root.with_suffix(suffix) for suffix in (".txt", ".paramnames", ".ranges")]


def write_getdist(root: Path, chain: Chain, ranges: Mapping[str, tuple[float, float | None]], *, mock: bool) -> None:
    """Write ROOT.txt, ROOT.paramnames and ROOT.ranges. The burn-in is already removed."""
    samples, text = chain.samples(), io.StringIO()
    header = "MOCK data\n" * mock + " ".join(["weight", "minuslogpost", *chain.names])
    columns = [np.ones(len(samples)), -chain.thinned(chain.log_posterior), samples]
    np.savetxt(text, np.column_stack(columns), "%.9g", header=header)
    write_whole(root.with_suffix(".txt"), text.getvalue())
    labels = list(map(_label, chain.names))
    lines = [f"{name}{'*' * (place >= chain.sampled)} {labels[place]}\n" for place, name in enumerate(chain.names)]
    write_whole(root.with_suffix(".paramnames"), "".join(lines))
    write_whole(
        root.with_suffix(".ranges"), "".join(f"{name} {low} {high or 'N'}\n" for name, (low, high) in ranges.items())
    )


def table_files(packages_path: Path) -> list[Path]:
    """Return the files that `export_table` writes: the version, and then the table."""
    folder = packages_path / "data" / "planck_2018_lowE_native"
    return [folder / "version.dat", folder / "prob_table.txt"]


def export_table(likelihood: SimLow, packages_path: Path, *, mock: bool, failed: Collection[str] = ()) -> None:
    """Write SimLow where Cobaya's planck_2018_lowl.EE looks for its table."""
    version_file, table_file = table_files(packages_path)
    text = io.StringIO()
    label = "SimLow from taumpi, not Planck's table" + (". MOCK data" if mock else "")
    label += f". FAILED checks: {', '.join(failed)}" if failed else ""
    np.savetxt(text, tabulate(likelihood), fmt="%.6f", header=label)
    write_whole(version_file, "v1")
    write_whole(table_file, text.getvalue())
