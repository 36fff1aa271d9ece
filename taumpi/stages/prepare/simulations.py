"""The noise simulations of one map or template, degraded a block at a time."""

from pathlib import Path

import numpy as np

from taumpi.arrays import Array
from taumpi.errors import UserError, blame
from taumpi.files.maps import read_map
from taumpi.products.blocks import BlockFile
from taumpi.products.hdf5 import read_product
from taumpi.stages.prepare.input_sky import InputSky
from taumpi.stages.prepare.treatment import Treatment
from taumpi.stages.shared import MOSTLY, Sky
from taumpi.stages.shared.base import Target

BLOCK = 20


class Simulations:
    """The files of the simulations of one of the config's "maps" or "templates", which is the `kind`."""

    def __init__(self, sky: Sky, kind: str, name: str) -> None:
        self.sky = sky
        self.treatment = Treatment(sky, kind, name)
        noise = self.treatment.source.noise
        assert noise and noise.simulations
        self.spec, self.key = noise.simulations, f"{self.treatment.key}.noise"
        self.files = sky.plan.inputs.files(self.spec.path)
        self.input_sky = InputSky(self.treatment, self.spec, noise.input_sky or [])

    def degraded(self, index: int) -> tuple[Array, int]:
        """Return Q, U of one simulation, and the Nside of its file."""
        path = self.files[index]
        with blame(f"{self.key}.simulations"):
            simulation = read_map(path, self.spec, temperature=False)
        self.input_sky.subtract(index, simulation)
        with blame(f"{self.key}.simulations"):
            maps, share, _ = self.treatment(path, simulation, "P", self.spec)
            self.sky.refuse_bad_pixels(path, "P", share)
        maps[:, share > MOSTLY] = np.nan  # a later, wider mask must not take them for data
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
        count, (first, nside) = len(self.files), self.degraded(0)
        edges = [*range(0, count, BLOCK), count]
        return BlockFile.start(target.path, target.stamp, {"QU": (count, *first.shape)}, edges, target.identity), nside

    def fill(self, file: BlockFile, block: int, nside: int) -> None:
        maps = []
        for index in range(*file.edges[block : block + 2]):
            qu, found = self.degraded(index)
            if found != nside:
                raise UserError(
                    f"{self.key}.simulations: {self.files[index]} has Nside {found}, which does not match "
                    f"the Nside {nside} of {self.files[0]}. Narrow the glob."
                )
            maps.append(qu)
        file.write(block, {"QU": np.array(maps)})
