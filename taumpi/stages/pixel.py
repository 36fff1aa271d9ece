"""Build the exact Gaussian likelihood of each pair's Q and U maps."""

from collections.abc import Iterator

import numpy as np

from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.likelihoods.pixel import build_pixel
from taumpi.products.layouts import PIXEL
from taumpi.stages.shared import FLOPS, Method, Sizes, Sky
from taumpi.stages.shared.base import Config, Cost, Target
from taumpi.stages.shared.kinds import FINE_THEORY


class PixelSettings(LikelihoodSettings):
    uses_every_multipole = True

    def problems(self, config: Config) -> Iterator[str]:
        for name, pair in config.pairs.items():
            if pair.measured and name in (self.pairs or [name]):
                yield f" needs maps, and pairs.{name} has only a measured table. List the other pairs in `pairs`."


class BuildPixel(Method):
    method, Settings, layouts, scan_seconds = "pixel", PixelSettings, {"pixel": PIXEL}, 5
    sky: Sky
    sizes: Sizes

    def also_needs(self, pair: str) -> tuple[list[Target], list[Target]]:
        return [self.plan(FINE_THEORY)], self.made.noises(pair)

    def cost(self, target: Target) -> Cost:
        pixels, signal = self.sizes.pixels, self.sizes.signal
        work = (16 * pixels**3 + 40 * (signal / 2) ** 3) / FLOPS + 5
        return Cost(1, work, 8 * pixels * (7 * pixels + 2.5 * signal), disk=8 * signal * (pixels + signal / 2))

    def build(self, stale: list[Target]) -> None:
        for target in self.world.share(stale, "pixel"):
            noise, pixels = self.made.weighting_covariances(target.key[0]), self.observed(target)["pixels"]
            built = build_pixel(self.sky.geometry, noise, self.made.fine_theory, pixels, ell=self.multipoles(target))
            # The stored curve is on the config's grid, as the other likelihoods' are.
            curve = np.array([built.log_likelihood({"ee": cl}) for cl in self.made.theory.spectra["EE"]])
            self.write(target, built, curve=curve)
