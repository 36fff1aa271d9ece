"""The terms of each pair's covariance along τ. All the ranks form them, and map them while they simulate.

They lie among the simulations' checkpoints, and are removed with those. spectra/expansion.py says what they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise

from taumpi.arrays import Array, Spectra
from taumpi.engine.checkpoints import Checkpoints
from taumpi.engine.ranks import World
from taumpi.engine.targets import Target
from taumpi.products.blocks import BlockFile, writing_behind
from taumpi.products.hdf5 import checksum, read_product
from taumpi.products.stamps import Identity
from taumpi.spectra.expansion import Expansion, Shapes
from taumpi.spectra.simulation import Expansions, Simulator


@dataclass(frozen=True)
class TermsFile:
    """The file that holds one pair's terms, with a block for each strip of each spectrum."""

    file: BlockFile
    shapes: dict[str, Shapes]
    strips: list[tuple[str, int]]  # the spectrum and the strip of each block

    @classmethod
    def start(cls, checkpoints: Checkpoints, simulator: Simulator, grid: Spectra) -> "TermsFile | None":
        """Lay the file out, or take up an earlier attempt. There is none if terms would save no time."""
        shapes = simulator.shapes_for(grid)
        if not shapes:
            return None
        strips = []
        sizes = []
        for name, of_spectrum in shapes.items():
            block = simulator.blocks[name]
            strips += [(name, strip) for strip in range(len(block.strips))]
            sizes += block.sizes(of_spectrum)
        edges = [0, *accumulate(sizes)]
        # Another machine may give a singular vector the other sign, and then an earlier attempt's terms are no use.
        checksums = [checksum(of_spectrum.values) for of_spectrum in shapes.values()]
        fingerprint = " ".join(map(str, [checkpoints.identity.fingerprint, len(strips), *checksums]))
        identity = Identity(fingerprint, checkpoints.identity.revisions, checkpoints.identity.revisions)
        path = checkpoints.folder / "terms.h5"
        file = BlockFile.start(path, checkpoints.stamp | identity.stamp, {"terms": (edges[-1],)}, edges, identity)
        return cls(file, shapes, strips)

    def form(self, simulator: Simulator, block: int) -> dict[str, Array]:
        """Compute one block of the file."""
        name, strip = self.strips[block]
        return {"terms": simulator.blocks[name].terms(self.shapes[name], strip)}

    def expansions(self, simulator: Simulator) -> Expansions:
        """Return the expansion of each spectrum, on a mapping of the finished file."""
        terms = read_product(self.file.path, mapped=True, verify=False)["terms"]
        pieces: dict[str, list[Array]] = {name: [] for name in self.shapes}
        for (name, _), (start, stop) in zip(self.strips, pairwise(self.file.edges), strict=True):
            pieces[name].append(terms[start:stop])
        return {name: Expansion(simulator.blocks[name], self.shapes[name], pieces[name]) for name in self.shapes}


def make_terms(
    world: World, targets: list[Target], simulator_of: Callable[[str], Simulator], grid: Spectra
) -> dict[str, TermsFile]:
    """Write the terms of each pair that has any, and return their files by pair. Collective."""

    def start(target: Target) -> TermsFile | None:
        return TermsFile.start(target.checkpoints, simulator_of(*target.key), grid)

    started = world.map(start, targets, "laying out")
    by_pair = {target.key[0]: terms for target, terms in zip(targets, started, strict=True) if terms}
    tasks = [(pair, block) for pair, terms in by_pair.items() for block in terms.file.pending]
    costs = [by_pair[pair].file.rows(block) for pair, block in tasks]
    with writing_behind() as write:
        for pair, block in world.share(tasks, "terms", costs=costs):
            write(by_pair[pair].file, block, by_pair[pair].form(simulator_of(pair), block))
    world.barrier()
    world.map(BlockFile.finish, [terms.file for terms in by_pair.values()], "finishing")
    return by_pair
