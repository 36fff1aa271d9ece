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

FLOPS = 5e10  # one core in float64; twice this in float32


def slowness() -> float:
    """Return how many times longer this machine takes than the one that costs are stated for."""
    matrix, times = np.ones((2, 1000, 1000)), []
    with threadpool_limits(1):
        for _ in range(5):
            start = time.perf_counter()
            np.matmul(*matrix)
            times.append(time.perf_counter() - start)
    return float(np.median(times)) * FLOPS / 2e9


class Sizes(Service):
    sky: Sky

    def __init__(self, **received: object) -> None:
        super().__init__(**received)
        config = self.config
        self.taus = len(config.theory.tau.values)
        self.r_nodes = len(r_nodes(r.min, r.max)) if (r := config.theory.r) else 1
        self.signal = 2.0 * mode_count(config.sky.lmax)  # modes of E and B in a map
        self.modes = float(mode_count(config.lmax))  # of one field, that are estimated
        self.maps = 2
        self.estimates = len(config.spectra.estimate) * (config.lmax - 1)
        self.simulations = 4.0 * self.taus * config.simulations.realisations * self.estimates  # bytes

    def of(self, pair: str) -> Self:
        """Return the sizes for one pair or combination."""
        own = copy(self)
        own.maps = len(self.config.maps_of(pair))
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
        return 8 * self.stacked * (self.pixels + 1.5 * self.signal + 1.5 * self.modes + self.stacked / 2)
