"""The sizes of an analysis's matrices, from which the stages estimate their costs."""

import time
from copy import copy
from typing import Self

import numpy as np
from threadpoolctl import threadpool_limits

from taumpi.sky.harmonics import mode_count
from taumpi.spectra.tensors import r_nodes
from taumpi.spectra.terms import slots_of
from taumpi.stages.shared.base import Service
from taumpi.stages.shared.sky import Sky
from taumpi.stages.shared.templates import Templates

FLOPS = 5e10  # one core in float64; twice this in float32


def slowness() -> float:
    """Return how many times longer this machine takes than the one that costs are stated for."""
    matrix, times = np.ones((2, 1000, 1000)), []
    with threadpool_limits(1):
        for _ in range(8):
            start = time.perf_counter()
            np.matmul(*matrix)
            times.append(time.perf_counter() - start)
    return min(times) * FLOPS / 2e9


class Sizes(Service):
    sky: Sky
    templates: Templates

    def __init__(self, **received: object) -> None:
        super().__init__(**received)
        config = self.config
        self.taus = len(config.theory.tau.values)
        self.r_nodes = len(r_nodes(r.min, r.max)) if (r := config.theory.r) else 1
        self.signal = 2.0 * mode_count(config.sky.lmax)  # modes of E and B in a map
        self.modes = float(mode_count(config.lmax))  # of one field, that are estimated
        self.maps = 2
        self.dense = 2  # the maps whose noise is a matrix
        self.estimates = len(config.spectra.estimate) * (config.lmax - 1)
        self.simulations = 4.0 * self.taus * config.simulations.realisations * self.estimates  # bytes

    def of(self, pair: str) -> Self:
        """Return the sizes for one pair or combination."""
        own = copy(self)
        maps = self.config.maps_of(pair)
        is_dense = [bool(self.config.maps[name].marginalise) or not self.templates.is_isotropic(name) for name in maps]
        own.maps, own.dense = len(maps), sum(is_dense)
        return own

    @property
    def stacked(self) -> float:
        """The modes of all the fields of all the maps."""
        return self.modes * sum(1 if slot == "T" else self.maps / 2 for slot in slots_of(self.config.spectra.estimate))

    @property
    def pixels(self) -> float:
        geometry = self.sky.geometry
        polarised = 2 * geometry.polarisation_mask.sum() * self.config.needs_polarisation
        return float(max(polarised, geometry.temperature_mask.sum()))

    @property
    def operators(self) -> float:
        """The bytes of a pair's estimator."""
        return 8 * self.stacked * (self.pixels + 1.5 * self.signal + self.modes + self.stacked)

    @property
    def mapped(self) -> float:
        """The bytes of the estimator and of the maps' noise."""
        return self.operators + 8 * self.dense * self.pixels**2

    @property
    def covariance_seconds(self) -> float:
        """The time to form the modes' covariance at one theory."""
        return self.stacked**2 * self.signal / FLOPS

    def seconds_to_draw(self, skies: int) -> float:
        """Return the time to make skies as maps and estimate their spectra."""
        return skies * (7e-4 + 2e-9 * self.signal**1.5 + 4 * self.pixels * self.stacked / FLOPS)
