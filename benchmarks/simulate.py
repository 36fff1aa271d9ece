"""Independent draws against the paper's procedure of one map at a time, and against a bare matrix product."""

from common import all_four, analysis, child, ee_alone, product, row, seconds, theory_and_simulator, with_terms  # isort: skip

from functools import partial

import healpy as hp
import numpy as np

from taumpi.arrays import add_to_diagonal
from taumpi.products import layouts
from taumpi.products.hdf5 import read_product
from taumpi.sky import harmonics as sky
from taumpi.spectra.normals import unit_normals

REALISATIONS = 10000


def map_by_map(config, theory, estimator) -> float:
    """Time one realisation: synfast, two noise draws, two weightings and two transforms. Set-up is free."""
    geometry, names = estimator.geometry, estimator.unmixing.spectra
    masks, window = (geometry.temperature_mask, geometry.polarisation_mask), geometry.window
    fields = zip(sky.polarised_harmonics(masks[1], window[1]), ("EE", "BB"), strict=True)
    signal = sum(sky.isotropic_covariance(modes, theory.fiducial[name]) for modes, name in fields)
    noise = [np.array(layouts.noise_in(read_product(product(config, f"noise/{m}.h5")))) for m in (100, 143)]
    noise = [add_to_diagonal(own, 4e-4) for own in noise]
    roots, inverses = [np.linalg.cholesky(n) for n in noise], [np.linalg.inv(signal + n) for n in noise]
    t_signal = sky.isotropic_covariance(sky.harmonics("T", masks[0], window[0]), theory.fiducial["TT"])
    t_inverse, unmix = np.linalg.inv(add_to_diagonal(t_signal, 4)), np.linalg.inv(estimator.unmixing.fisher)
    cls = [theory.fiducial[name][:48] * window[1] ** 2 for name in ("TT", "EE", "BB", "TE")]
    rng, rows = np.random.default_rng(0), {"TT": 0, "EE": 1, "BB": 2, "TE": 3}

    def one():
        maps, alms = hp.synfast(cls, 16, lmax=47, new=True), []
        for root, inverse in zip(roots, inverses, strict=True):
            weighted = np.zeros_like(maps)
            if "TT" in names:
                weighted[0, masks[0]] = t_inverse @ maps[0, masks[0]]
            weighted[1:, masks[1]] = (
                inverse @ (maps[1:, masks[1]].ravel() + root @ rng.standard_normal(len(root)))
            ).reshape(2, -1)
            alms.append(hp.map2alm(weighted, lmax=31, iter=0))
        spectra = hp.alm2cl(*alms)
        return unmix @ np.concatenate([spectra[rows[name], 2:] for name in names])

    return seconds(one, 200)


def simulate(config):
    product(config, "pairs/100x143/simulations.h5").unlink(missing_ok=True)
    return child("tau-simulate", config, f"--set=simulations={{realisations={REALISATIONS}, draws='independent'}}")


def product_rate() -> float:
    matrix = np.random.default_rng(0).random((3000, 3000), np.float32)
    other = matrix.copy()
    return 2 * 3000**3 / np.median([seconds(lambda: matrix @ other) for _ in range(3)])


def profile(theory, simulator, expansions) -> dict[str, float]:
    """Return the seconds of each part of one τ, over the grid, without start-up or writing."""
    rng, size, blocks, found = np.random.default_rng(0), len(simulator.scale), REALISATIONS / 1000, []
    room, steps = simulator.factorise(theory.fiducial), (simulator.covariance, simulator.factorise)
    for cl in map(theory.at, np.linspace(0, len(theory.tau) - 1, 10, dtype=int)):
        covariance, factorise = (seconds(partial(step, cl, room, expansions)) for step in steps)
        normals = blocks * seconds(lambda: unit_normals(1000, size, rng))
        spectra = blocks * seconds(lambda: simulator.draw(room, 1000, rng))
        found.append([spectra - normals, factorise - covariance, covariance, normals])
    return dict(zip(("product and sums", "Cholesky", "covariance", "random numbers"), np.mean(found, 0), strict=True))


def share(config, label, repeats):
    """Time the whole command. The machine's speed drifts, so each run has its own rate; the median run is returned."""
    theory, simulator = theory_and_simulator(config)
    size, runs = len(simulator.scale), []
    useful = len(theory.tau) * (REALISATIONS * size**2 + size**3 / 3)
    for _ in range(repeats):
        before, usage, after = product_rate(), simulate(config), product_rate()
        runs.append((useful / usage.wall / (peak := (before + after) / 2), peak, usage))
    (least, *_), (median, peak, usage), (most, *_) = (sorted(runs)[place] for place in (0, repeats // 2, -1))
    rates = f"{median * peak / 1e9:.1f} GFLOP/s", f"a float32 matrix product, {peak / 1e9:.1f}"
    spread = f"{least:.0%} to {most:.0%} in {repeats} runs"
    row(f"Draws and factorisations of {label}, at {len(theory.tau)} values of τ", *rates, f"{median:.0%} ({spread})")
    return usage


def main():
    share(analysis("ee on the default grid", 'spectra.estimate = ["EE"]', step=0.001), "EE", 3)
    for label, config, repeats in (("EE", ee_alone(), 5), ("TT, TE, EE and BB", all_four(), 3)):
        ours, (theory, simulator, expansions, _) = share(config, label, repeats), with_terms(config)
        parts = profile(theory, simulator, expansions)
        row(
            "their profile", ", ".join(f"{name} {own / sum(parts.values()):.0%}" for name, own in parts.items()), "", ""
        )
        estimator = layouts.ESTIMATOR.unpack(read_product(product(config, "pairs/100x143/estimator.h5"), mapped=True))
        baseline, each = map_by_map(config, theory, estimator), ours.wall / len(theory.tau) / REALISATIONS
        cost = f"{1e3 * each:.3f} ms, {ours.gigabytes:.2f} GB"
        row("one realisation", cost, f"map by map, {1e3 * baseline:.0f} ms", f"{baseline / each:.0f}×")


if __name__ == "__main__":
    main()
