"""Is the chain from maps to τ unbiased? New mock skies and noise go through degrading, cleaning and momento.

    python -m studies.mock_recovery DIR

DIR is a default mock for which tau-run has made momento_ee of 100x143.
"""

import benchmarks.common  # noqa: F401  # isort: skip

import sys
from pathlib import Path

import numpy as np

import taumpi
from taumpi.arrays import generator
from taumpi.config.files import MapFormat
from taumpi.files.maps import SkyMap
from taumpi.inference.scan import posteriors
from taumpi.mock.files import COEFFICIENTS, Mock
from taumpi.sky.cleaning import clean, fit_coefficients
from taumpi.sky.mock import MockSky
from taumpi.stages.prepare.degrading import SourceDegrader

SKIES = 300


def main(folder):
    analysis = taumpi.Analysis(folder / "taumpi.toml")
    likelihood = analysis.likelihood("100x143", "momento_ee")
    context = analysis._context()
    stored = context.stored
    mock = Mock(folder, 16, context.config.seed)
    degrader = SourceDegrader(context.sky, "maps", "100")
    estimator = stored.estimator("100x143")
    masks = context.sky.mask("cleaning"), context.sky.mask("polarisation")
    means = [target.read()["mean_template"] for target in stored.noise_targets("100x143")]

    def degrade(iqu):
        return degrader.degrade(folder, SkyMap({"P": iqu[1:].copy()}, "galactic"), "P", MapFormat()).maps

    def posterior(pixels):
        modes = (
            estimator.weigh(which, np.zeros((1, len(estimator.weights["T"]))), x[None])
            for which, x in zip("AB", pixels, strict=True)
        )
        found = posteriors(stored.theory.tau, likelihood.scan(estimator.unmixing.estimate(*modes)))
        return found.mean[0], found.std[0]

    own = degrade(MockSky.draw(stored.theory.fiducial, 32, generator(context.config.seed, "sky")).cmb)[
        :, masks[1]
    ].ravel()
    print("the mock's own CMB, with no noise or foreground: τ = {:.4f} ± {:.4f}".format(*posterior([own, own])))
    taus, pulls = [], []
    for number in range(SKIES):
        sky, noise, pixels = (
            MockSky.draw(stored.theory.fiducial, 32, generator(number, "new sky")),
            mock.noise(f"new {number}"),
            [],
        )
        for half, (band, truth) in enumerate(COEFFICIENTS.items(), 1):
            maps = degrade(sky.channel(*truth) + noise[band])
            templates = np.array(
                [
                    degrade(sky.cmb + sky.dust + noise[f"353hm{half}"]),
                    degrade(sky.cmb + sky.synchrotron + noise[f"30hm{half}"]),
                ]
            )
            coefficients, errors = fit_coefficients(maps, templates, masks[0], np.full(2, np.nan))
            pulls.append((coefficients - truth[1:]) / errors)
            pixels.append(clean(maps, templates, coefficients)[:, masks[1]].ravel() - means[half - 1])
        taus.append(posterior(pixels))
    mean, width = np.transpose(taus)
    print(
        f"{SKIES} mock skies of τ = 0.06: mean τ {mean.mean():.4f} ± {mean.std() / SKIES**0.5:.4f}, scatter "
        f"{mean.std():.4f}, width {width.mean():.4f}"
    )
    print(
        f"pulls of the dust and synchrotron coefficients: mean {np.mean(pulls, axis=0).round(2)}, scatter "
        f"{np.std(pulls, axis=0).round(2)}"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
