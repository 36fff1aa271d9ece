"""The terms of each pair's covariance along τ. All the ranks form them, and map them while they simulate.

They lie among the simulations' checkpoints, and are removed with those.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate

from taumpi.arrays import Vector
from taumpi.engine.ranks import World
from taumpi.products.blocks import BlockFile, writing_behind
from taumpi.products.hdf5 import checksum, read_product
from taumpi.spectra.expansion import Expansion, Shapes
from taumpi.spectra.simulation import Simulator
from taumpi.spectra.theory import TheoryGrid
from taumpi.stages.shared.base import Service, Target


@dataclass(frozen=True)
class Terms:
    """The file that holds them, with a block for each strip of each spectrum."""

    file: BlockFile
    shapes: dict[str, Shapes]
    strips: list[tuple[str, int]]

    def expansions(self, simulator: Simulator) -> dict[str, Expansion]:
        terms, edges = read_product(self.file.path, mapped=True, verify=False)["terms"], self.file.edges
        pieces: dict[str, list[Vector]] = {name: [] for name in self.shapes}
        for block, (name, _) in enumerate(self.strips):
            pieces[name].append(terms[edges[block] : edges[block + 1]])
        return {name: Expansion(simulator.blocks[name], own, pieces[name]) for name, own in self.shapes.items()}


class Expanding(Service):
    world: World

    def _lay_out(self, target: Target, simulator: Simulator, theory: TheoryGrid) -> Terms | None:
        if not (shapes := simulator.shapes_for(theory.spectra)):
            return None
        strips = [(name, strip) for name in shapes for strip in range(len(simulator.blocks[name].strips))]
        edges = [0, *accumulate(size for name, own in shapes.items() for size in simulator.blocks[name].sizes(own))]
        # Another machine may give a singular vector the other sign, and then an earlier attempt's terms are no use.
        marks = [target.fingerprint, len(strips), *(checksum(own.values) for own in shapes.values())]
        stamp = target.stamp | {"fingerprint": " ".join(map(str, marks))}
        file = BlockFile.start(target.checkpoints.folder / "terms.h5", stamp, {"terms": (edges[-1],)}, edges)
        return Terms(file, shapes, strips)

    def terms(
        self, targets: list[Target], theory: TheoryGrid, simulator: Callable[[str], Simulator]
    ) -> dict[str, Terms]:
        """Return those of each pair for which they save time. Collective."""
        laid = self.world.map(lambda own: self._lay_out(own, simulator(*own.key), theory), targets, "laying out")
        found = {target.key[0]: own for target, own in zip(targets, laid, strict=True) if own}
        tasks = [(pair, own, block) for pair, own in found.items() for block in own.file.pending]
        costs = [own.file.rows(block) for _, own, block in tasks]
        with writing_behind() as write:
            for pair, own, block in self.world.share(tasks, "expanding", costs=costs):
                name, strip = own.strips[block]
                write(own.file, block, {"terms": simulator(pair).blocks[name].terms(own.shapes[name], strip)})
        self.world.barrier()
        self.world.map(BlockFile.finish, [own.file for own in found.values()], "finishing")
        return found
