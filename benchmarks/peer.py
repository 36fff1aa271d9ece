"""Our estimator against qube-qml in cross mode, on the same mask, noise, mock maps and core.

    python benchmarks/peer.py [NSIDE [PYTHON]]

PYTHON is an interpreter that has qube-qml, if this one does not.
"""

from common import BIN, WORK, child, row, seconds, skip  # isort: skip

import subprocess
import sys
import time

import numpy as np

FOLDER, SKIES = WORK / "peer", 20


def write_inputs(nside):
    from taumpi.noise.models import from_spectrum, square_root
    from taumpi.sky import harmonics as sky
    from taumpi.sky.masks import galactic_mask
    from taumpi.sky.windows import cosine_window, pixel_window
    from taumpi.spectra.theory import Cosmology

    # QUBE has no multipoles held at the fiducial, so the maps hold only those that both estimate.
    lmax, mask, rng = 2 * nside - 1, galactic_mask(nside, 0.54), np.random.default_rng(0)
    window, cl = (
        cosine_window(nside, lmax) * pixel_window(nside, lmax),
        Cosmology(1.870, {}).spectra(0.06, lensed=True)[:, : lmax + 1],
    )
    fields = zip(sky.polarised_harmonics(mask, window[1]), cl[2:], strict=True)
    signal = sum((y * np.sqrt(c[sky.mode_ells(lmax)])) @ rng.standard_normal((y.shape[1], SKIES)) for y, c in fields)
    noise = [
        from_spectrum(level * (1 + 10 / np.arange(1, lmax + 2)), mask, window[1]) + 4e-4 * np.eye(len(signal))
        for level in (5e-4, 4e-4)
    ]
    maps = [signal + square_root(n) @ rng.standard_normal((len(n), SKIES)) for n in noise]
    np.savez(FOLDER / "inputs.npz", nside=nside, mask=mask, window=window, cl=cl, noise=noise, maps=maps)


def ours():
    from taumpi.spectra.estimator import Geometry, build_estimator

    given, start = dict(np.load(FOLDER / "inputs.npz")), time.process_time()
    geometry, fiducial = (
        Geometry(given["mask"], given["mask"], given["window"], 0, 0),
        dict(zip(("TT", "TE", "EE", "BB"), given["cl"], strict=True)),
    )
    estimator = build_estimator(geometry, given["noise"], fiducial, spectra=["EE", "BB"], lmax=geometry.band_limit)
    setup = time.process_time() - start

    def estimate():
        return estimator.unmixing.estimate(
            *(estimator.weigh(which, None, maps.T) for which, maps in zip("AB", given["maps"], strict=True))
        )

    np.savez(
        FOLDER / "ours.npz",
        setup=setup,
        pair=seconds(estimate, 3) / SKIES,
        sigma=np.sqrt(estimator.covariance.diagonal()),
        spectra=np.hstack(list(estimate().values())),
    )


def qube():
    from qube import Fisher, Spectra

    given = dict(np.load(FOLDER / "inputs.npz"))
    lmax, (_, _, ee, bb) = given["window"].shape[1] - 1, given["cl"]
    settings = {
        "nside": int(given["nside"]),
        "spins": [2],
        "labels": ["E", "B"],
        "physical_labels": ["Q", "U"],
        "do_cross": True,
        "lmax": lmax,
        "lmax_signal": lmax,
        "nsims": SKIES,
        "feedback": 0,
        "smoothing_type": "file",
        "apply_pixwin": False,
    }
    inputs = {
        "mask": np.column_stack([given["mask"]] * 2).astype(float),
        "noise_cov1": given["noise"][0],
        "noise_cov2": given["noise"][1],
        "cls_data": {"EE": ee, "BB": bb, "EB": 0 * ee},
        "beam": given["window"][[0, 1, 1]],
    }
    fisher = Fisher(settings, **inputs)
    setup = seconds(fisher.run)
    spectra = Spectra(settings, fisher=fisher, maps1=given["maps"][0], maps2=given["maps"][1])
    np.savez(
        FOLDER / "qube.npz",
        setup=setup,
        pair=seconds(spectra.run) / SKIES,
        spectra=spectra.get_power_spectra()[:, : 2 * (lmax - 1)],
    )


def main(nside="8", python="python"):
    if subprocess.run([BIN / python, "-c", "import qube"], capture_output=True).returncode:
        skip("qube-qml is not installed")
    FOLDER.mkdir(parents=True, exist_ok=True)
    child("python", __file__, "inputs", nside)
    memory = [child(*words).gigabytes for words in (("python", __file__, "ours"), (python, __file__, "qube"))]
    own, theirs = (np.load(FOLDER / f"{name}.npz") for name in ("ours", "qube"))
    difference = np.abs((own["spectra"] - theirs["spectra"]) / own["sigma"]).max()
    costs = (f"{found['setup']:.2f} s, {size:.2f} GB" for found, size in zip((own, theirs), memory, strict=True))
    work = f"Setting up the estimator at Nside {nside}; the spectra agree to {difference:.0e}σ"
    row(work, next(costs), f"qube-qml, {next(costs)}", f"{theirs['setup'] / own['setup']:.0f}×")
    times = f"{1e3 * own['pair']:.2f} ms", f"qube-qml, {1e3 * theirs['pair']:.0f} ms"
    row(f"a pair of maps, in a batch of {SKIES}", *times, f"{theirs['pair'] / own['pair']:.0f}×")


if __name__ == "__main__":
    if sys.argv[1:2] == ["inputs"]:
        write_inputs(int(sys.argv[2]))
    else:
        {"ours": ours, "qube": qube}.get("".join(sys.argv[1:]), lambda: main(*sys.argv[1:]))()
