"""The terms of each pair's covariance along τ. All the ranks form them, and map them while they simulate.

They lie among the simulations' checkpoints, and are removed with those.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate

from taumpi.arrays import Array, Spectra
from taumpi.engine.checkpoints import Checkpoints
from taumpi.products.blocks import BlockFile, writing_behind
from taumpi.products.hdf5 import checksum, read_product
from taumpi.products.stamps import Identity
from taumpi.spectra.expansion import Expansion, Shapes
from taumpi.spectra.simulation import Expansions, Simulator
from taumpi.stages.shared.base import Target, World


@dataclass(frozen=True)
class Terms:
    """The file that holds one pair's, with a block for each strip of each spectrum."""

    file: BlockFile
    shapes: dict[str, Shapes]
    strips: list[tuple[str, int]]

    @classmethod
    def start(cls, checkpoints: Checkpoints, simulator: Simulator, grid: Spectra) -> "Terms | None":
        """Lay the file out, or take up an earlier attempt. There is none if terms would save no time."""
        if not (shapes := simulator.shapes_for(grid)):
            return None
        strips = [(name, strip) for name in shapes for strip in range(len(simulator.blocks[name].strips))]
        edges = [0, *accumulate(size for name, own in shapes.items() for size in simulator.blocks[name].sizes(own))]
        # Another machine may give a singular vector the other sign, and then an earlier attempt's terms are no use.
        checksums = [checksum(own.values) for own in shapes.values()]
        marks = [checkpoints.identity.fingerprint, len(strips), *checksums]
        identity = Identity(" ".join(map(str, marks)), checkpoints.identity.revisions, checkpoints.identity.revisions)
        path = checkpoints.folder / "terms.h5"
        file = BlockFile.start(path, checkpoints.stamp | identity.stamp, {"terms": (edges[-1],)}, edges, identity)
        return cls(file, shapes, strips)

    def form(self, simulator: Simulator, block: int) -> dict[str, Array]:
        name, strip = self.strips[block]
        return {"terms": simulator.blocks[name].terms(self.shapes[name], strip)}

    def expansions(self, simulator: Simulator) -> Expansions:
        terms, edges = read_product(self.file.path, mapped=True, verify=False)["terms"], self.file.edges
        pieces: dict[str, list[Array]] = {name: [] for name in self.shapes}
        for block, (name, _) in enumerate(self.strips):
            pieces[name].append(terms[edges[block] : edges[block + 1]])
        return {name: Expansion(simulator.blocks[name], own, pieces[name]) for name, own in self.shapes.items()}


def make_terms(
    world: World, targets: list[Target], simulator: Callable[[str], Simulator], grid: Spectra
) -> dict[str, Terms]:
    """Return those of each pair that has any. Collective."""
    started = world.map(lambda own: Terms.start(own.checkpoints, simulator(*own.key), grid), targets, "laying out")
    found = {target.key[0]: own for target, own in zip(targets, started, strict=True) if own}
    tasks = [(pair, own, block) for pair, own in found.items() for block in own.file.pending]
    with writing_behind() as write:
        for pair, own, block in world.share(tasks, "terms", costs=[own.file.rows(block) for _, own, block in tasks]):
            write(own.file, block, own.form(simulator(pair), block))
    world.barrier()
    world.map(BlockFile.finish, [own.file for own in found.values()], "finishing")
    return found
