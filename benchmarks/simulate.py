"""tau-simulate against the paper's procedure of one map at a time; its scaling; and a model of 256 ranks."""

from common import all_four, child, ee_alone, product, seconds  # isort: skip

import healpy as hp
import numpy as np

from taumpi.arrays import add_to_diagonal, generator
from taumpi.engine.ranks import consecutive
from taumpi.products import layouts
from taumpi.products.hdf5 import read_product
from taumpi.sky import harmonics as sky

REALISATIONS = 10000


def map_by_map(config, theory, estimator) -> float:
    """Time one realisation: synfast, two noise draws, two weightings and two transforms. Set-up is free."""
    geometry, names = estimator.geometry, estimator.unmixing.spectra
    masks, window = (geometry.temperature_mask, geometry.polarisation_mask), geometry.window
    fields = zip(sky.polarised_harmonics(masks[1], window[1]), ("EE", "BB"), strict=True)
    signal = sum(sky.isotropic_covariance(modes, theory.fiducial[name]) for modes, name in fields)
    noise = [add_to_diagonal(read_product(product(config, f"noise/{m}.h5"))["covariance"], 4e-4) for m in (100, 143)]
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


def simulate(config, *, realisations=REALISATIONS, ranks=None):
    product(config, "pairs/100x143/simulations.h5").unlink(missing_ok=True)
    return child("tau-simulate", config, "--set", f"simulations.realisations={realisations}", ranks=ranks)


def model_efficiency(factorise: float, block: float, fixed: float) -> float:
    """Model seven pairs of 191 × 10 blocks on 256 ranks, as tau-simulate deals them. The slowest rank sets the time."""
    shares = consecutive(7 * 1910, 256)
    slowest = max(len(share) * block + len({task // 10 for task in share}) * factorise for share in shares)
    return (7 * 191 * (factorise + 10 * block) + fixed) / (256 * (slowest + fixed))


def main():
    matrix = np.ones((3000, 3000), np.float32)
    peak = 2 * 3000**3 / min(seconds(lambda: np.matmul(matrix, matrix)) for _ in range(5)) / 1e9
    print(f"float32 matrix product: {peak:.0f} GFLOP/s on one core")
    for label, config in (("EE", ee_alone()), ("TT, TE, EE, BB", all_four())):
        ours = simulate(config)
        theory = layouts.THEORY.unpack(read_product(product(config, "theory.h5")))
        tree = read_product(product(config, "pairs/100x143/estimator.h5"), mapped=True)
        simulator, baseline = (
            layouts.SIMULATOR.unpack(tree["simulator"]),
            map_by_map(config, theory, layouts.ESTIMATOR.unpack(tree)),
        )
        each, size = ours.wall / len(theory.tau) / REALISATIONS, len(simulator.scale)
        useful = (size**2 + size**3 / 3 / REALISATIONS) / each / 1e9
        print(
            f"{label}: {1e3 * each:.3f} ms a realisation against {1e3 * baseline:.1f} ms: "
            f"{baseline / each:.0f}×, in {ours.gigabytes:.2f} GB. "
            f"Draws and factorisations alone are {useful / peak:.0%} of the product rate"
        )
        if label == "EE":
            tenth, two = simulate(config, realisations=REALISATIONS // 10), simulate(config, ranks=2)
            print(
                f"  ten times the realisations: {ours.wall / tenth.wall:.1f}× the time, "
                f"{ours.gigabytes / tenth.gigabytes:.2f}× the memory"
            )
        else:
            two = simulate(config, ranks=2)
            factorise = np.mean(
                [seconds(lambda i=i, s=simulator, t=theory: s.factorise(t.at(i))) for i in (1, 7, 12, 18)]
            )
            factor = simulator.factorise(theory.fiducial)
            block = seconds(lambda s=simulator, f=factor: s.draw(f, 1000, generator(0)), 5)
            # A command with nothing to do measures the start-up and the check of the inputs. The rest of the
            # whole command's time, writing included, belongs to the tasks.
            fixed = child("tau-spectra", config).wall
            scale = (ours.wall - fixed) / len(theory.tau) / (factorise + 10 * block)
            factorise, block = scale * factorise, scale * block
            print(
                f"  MODEL of seven pairs on 256 ranks: {model_efficiency(factorise, block, fixed):.0%} efficient, from "
                f"{factorise:.2f} s a factorisation, {block:.3f} s a block and {fixed:.1f} s fixed"
            )
        print(f"  two ranks: {ours.wall / two.wall:.2f}× one")


if __name__ == "__main__":
    main()
