"""Many MOCK skies through `apply` at Nside 8, against a loop that analyses each of them."""

from common import WORK, fresh, row, seconds  # isort: skip

import healpy as hp
import numpy as np

import taumpi

NSIDE = 8
SKIES = 1000
FEW = 5  # for what is slow
UK_ARCMIN = 20


def mock_skies():
    """Return each map's Q and U, (sky, 2, pixel), with no window."""
    cl = taumpi.theory_spectra(tau=0.06)
    np.random.seed(0)  # healpy draws from it  # noqa: NPY002
    white = np.full(3 * NSIDE, np.radians(UK_ARCMIN / 60) ** 2)

    def fields(ee, bb):
        return np.array([hp.synfast([white, ee, bb, 0 * white], NSIDE, new=True)[1:] for _ in range(SKIES)])

    cmb = fields(cl["ee"][: 3 * NSIDE], cl["bb"][: 3 * NSIDE])
    return {name: cmb + fields(white, white) for name in "AB"}


def analysed(skies, number):
    noise = {"white_uk_arcmin": UK_ARCMIN}
    config = {
        "mock": True,
        "sky": {"nside": NSIDE, "window": "none", "pixel_window": False},
        "spectra": {"estimate": ["EE", "BB"]},
        "maps": {name: {"file": maps[number], "prepared": True, "noise": noise} for name, maps in skies.items()},
        "pairs": {"AxB": {"maps": ["A", "B"]}},
        "likelihoods": {"low": {"method": "momento"}},
    }
    return taumpi.Analysis(config, output=WORK / "apply").run("momento")


def main():
    fresh(WORK / "apply")
    skies = mock_skies()
    analysis = analysed(skies, 0)
    unchecked = seconds(lambda: analysis.apply(skies))
    checked = seconds(lambda: analysis.apply({name: maps[:FEW] for name, maps in skies.items()}, check=True)) / FEW
    loop = seconds(lambda: [analysed(skies, number).posterior() for number in range(1, FEW + 1)]) / FEW
    baseline = f"`run` in a loop, with its checks, {loop:.2f} s a sky"
    work = "1,000 prepared skies through `apply` at Nside 8 with momento, unchecked"
    row(work, f"{unchecked:.1f} s", baseline, f"{SKIES * loop / unchecked:.0f}×")
    row("one of them, checked", f"{checked:.2f} s", baseline, f"{loop / checked:.1f}×")


if __name__ == "__main__":
    main()
