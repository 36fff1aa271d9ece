"""From MOCK maps with a matrix at Nside 64 to a checked τ at Nside 16, against the same with no filter declared."""

from common import WORK, child, fresh, row  # isort: skip

import re
import shutil

import scipy

FOLDER = WORK / "filtered"


def main():
    child("tau-mock", fresh(FOLDER), "--ground")
    config = FOLDER / "taumpi.toml"
    undeclared = re.sub(r"observation_matrix = .*\n|before_filter = true, ", "", config.read_text())
    (FOLDER / "undeclared.toml").write_text(undeclared.replace('mask = "mock_mask_ground.fits"\n', ""))
    child("tau-theory", config, "--output", FOLDER / "theory", ranks=2)  # both runs then find CAMB's results kept
    entries = scipy.sparse.load_npz(FOLDER / "mock_ground_obs_matrix.npz").nnz
    for pair in ("ground1xplanck", "ground1xground2"):
        chosen = "--pair", pair, "--likelihood", "momento", "--until", "scan"
        ours = child("tau-run", config, "--output", FOLDER / pair, *chosen)
        plain = "--set", "sky.polarisation_mask=mock_mask_ground.fits", "--output", FOLDER / f"{pair} undeclared"
        baseline = child("tau-run", FOLDER / "undeclared.toml", *plain, *chosen)
        work = f"The mock's {pair} to a checked τ, with a matrix of {entries / 1e6:.0f} million entries at Nside 64"
        costs = [f"{own.wall:.0f} s, {own.gigabytes:.1f} GB" for own in (ours, baseline)]
        row(work, costs[0], f"with no filter declared, {costs[1]}", f"{ours.wall / baseline.wall:.1f} of them")
    shutil.rmtree(FOLDER)


if __name__ == "__main__":
    main()
