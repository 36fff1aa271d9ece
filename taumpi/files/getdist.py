"""A chain as the text files that GetDist opens."""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from taumpi.files.products import write_text
from taumpi.inference.chain import Chain

LABELS = {
    "tau": r"\tau",
    "logA": r"\ln(10^{10} A_s)",
    "ombh2": r"\Omega_b h^2",
    "omch2": r"\Omega_c h^2",
    "ns": "n_s",
    "theta_MC_100": r"100\theta_{MC}",
    "H0": "H_0",
    "sigma8": r"\sigma_8",
    "zrei": "z_{re}",
    "As": "A_s",
    "clamp": r"10^9 A_s e^{-2\tau}",
}


def write_getdist(root: Path, chain: Chain, ranges: Mapping[str, tuple[float, float]], *, mock: bool) -> None:
    """Write ROOT.txt, ROOT.paramnames and ROOT.ranges. The burn-in is already removed."""
    samples, text = chain.samples(), io.StringIO()
    header = "MOCK data\n" * mock + " ".join(["weight", "minuslogpost", *chain.names])
    np.savetxt(
        text,
        np.column_stack([np.ones(len(samples)), -chain.thinned(chain.log_posterior), samples]),
        "%.9g",
        header=header,
    )
    write_text(root.with_suffix(".txt"), text.getvalue())
    labels = [LABELS.get(name, name.replace("_", r"\_")) for name in chain.names]
    write_text(
        root.with_suffix(".paramnames"),
        "".join(
            f"{name}{'*' * (place >= chain.sampled)} {label}\n"
            for place, (name, label) in enumerate(zip(chain.names, labels, strict=True))
        ),
    )
    write_text(root.with_suffix(".ranges"), "".join(f"{name} {low} {high}\n" for name, (low, high) in ranges.items()))
