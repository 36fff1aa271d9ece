"""The noise simulations of one map or template, degraded a block at a time."""

from pathlib import Path

import numpy as np

from taumpi.arrays import Array
from taumpi.dataset.sky import MAX_UNSET_SHARE
from taumpi.engine.targets import Target
from taumpi.errors import UserError, error_prefix
from taumpi.files.maps import read_map
from taumpi.products.blocks import BlockFile
from taumpi.products.hdf5 import read_product
from taumpi.stages.prepare.degrading import SourceDegrader
from taumpi.stages.prepare.input_sky import InputSky

BLOCK_SIZE = 20  # simulations


class SimulationFiles:
    """The files of the simulations of the map or template that a `degrader` prepares."""

    def __init__(self, degrader: SourceDegrader) -> None:
        self.sky = degrader.sky
        self.degrader = degrader
        noise = self.degrader.source.noise
        assert noise and noise.simulations
        self.spec = noise.simulations
        self.key = f"{degrader.key}.noise.simulations"
        self.files = self.sky.inputs.files(self.spec.path)
        self.input_sky = InputSky(self.degrader, self.spec, noise.input_sky or [])

    def degraded(self, index: int) -> tuple[Array, int]:
        """Return Q, U of one simulation, and the Nside of its file."""
        path = self.files[index]
        with error_prefix(self.key):
            simulation = read_map(path, self.spec, temperature=False)
        self.input_sky.subtract(index, simulation)
        with error_prefix(self.key):
            maps, unset_share, _ = self.degrader.degrade(path, simulation, "P", self.spec)
            self.sky.refuse_bad_pixels(path, "P", unset_share)
        maps[:, unset_share > MAX_UNSET_SHARE] = np.nan  # a later, wider mask must not take them for data
        return maps, simulation.nside

    def are_in_revision_1(self, product: Path) -> bool:
        """Say whether a stored product is of revision 1, and its first and last simulations are those of the files."""
        tree = read_product(product, mapped=True, verify=False)
        if "revisions" in tree or len(tree["QU"]) != len(self.files):
            return False
        for index in (0, len(self.files) - 1):
            stored = tree["QU"][index]
            maps, _ = self.degraded(index)
            rounding = 1e-4 * np.nanmax(np.abs(maps))
            if stored.shape != maps.shape or not np.allclose(stored, maps, atol=rounding, equal_nan=True):
                return False
        return True

    def start(self, target: Target) -> tuple[BlockFile, int]:
        """Lay out the product, and return it with the Nside of the first file."""
        first, nside = self.degraded(0)
        count = len(self.files)
        edges = [*range(0, count, BLOCK_SIZE), count]
        return BlockFile.start(target.path, target.stamp, {"QU": (count, *first.shape)}, edges, target.identity), nside

    def fill(self, product: BlockFile, block: int, first_nside: int) -> None:
        """Degrade and write one block of simulations."""
        block_of_maps = []
        for index in range(product.edges[block], product.edges[block + 1]):
            maps, nside = self.degraded(index)
            if nside != first_nside:
                raise UserError(
                    f"{self.key}: {self.files[index]} has Nside {nside}, which does not match "
                    f"the Nside {first_nside} of {self.files[0]}. Narrow the glob."
                )
            block_of_maps.append(maps)
        product.write(block, {"QU": np.array(block_of_maps)})
