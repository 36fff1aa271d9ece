"""Products that many ranks fill at once, with no parallel HDF5 and no gathering.

One rank lays the file out. Each rank then writes its blocks of rows straight to their places, and after
each block its checksum, which marks it finished. The file keeps a hidden name until every block is.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from taumpi.arrays import Array
from taumpi.errors import UserError
from taumpi.products.file_systems import is_on_local_disk, seen_afresh
from taumpi.products.hdf5 import (
    DamagedProduct,
    checksum,
    creating,
    is_stored,
    opened,
    read_product,
    read_stamp,
    stored_checksum,
)
from taumpi.products.stamps import Identity
from taumpi.products.writing import writing

FINISHED = 1 << 32  # set in each stored checksum, so that zero means unfinished


def unfinished_blocks(path: Path) -> list[int]:
    """Return the blocks of a file whose rows do not match their checksums."""
    tree = read_product(path, mapped=True)
    if "blocked" not in tree:
        return []
    edges = tree["block_edges"].tolist()
    with opened(path) as file:
        places = _places(file, tree["blocked"], edges[-1]).values()

    def is_whole(stored: int, start: int, stop: int) -> bool:
        spans = [(offset + start * size, (stop - start) * size) for offset, size in places]
        return bool(stored) and stored == FINISHED | stored_checksum(path, spans)

    unfinished = []
    for block, stored in enumerate(tree["block_checksums"].tolist()):
        if not is_whole(stored, edges[block], edges[block + 1]):
            unfinished.append(block)
    return unfinished


def _places(file: h5py.File, names: Iterable[str], rows: int) -> dict[str, tuple[int, int]]:
    """Return each dataset's offset in the file, and the bytes in one of its rows."""
    return {name: (file[name].id.get_offset(), file[name].nbytes // rows) for name in names}


def verify(path: Path) -> None:
    """Read a whole product, and raise DamagedProduct unless it matches its checksums."""
    bad = unfinished_blocks(path)
    if bad:
        raise DamagedProduct(f"{path} is damaged: {len(bad)} of its blocks do not match their checksums.")


def _finished_mark(arrays: Sequence[Array]) -> int:
    value = 0
    for array in arrays:
        value = checksum(array, value)
    return FINISHED | value


@dataclass(frozen=True)
class BlockFile:
    """A product that is being filled: where each of its blocks goes. It is small, and is sent to every rank."""

    path: Path
    edges: list[int]  # block i holds the rows from edges[i] up to edges[i + 1]
    places: dict[str, tuple[int, int]]  # each dataset's offset, and the bytes in one of its rows
    checksums: int  # the offset of the blocks' checksums
    pending: list[int]  # the blocks that are still to be written

    @staticmethod
    def partial_name(path: Path) -> Path:
        """Return the hidden name that a product has until it is finished."""
        return path.with_name(f".{path.name}.partial")

    @classmethod
    def start(
        cls,
        path: Path,
        tree: Mapping[str, Any],
        shapes: Mapping[str, tuple[int, ...]],
        edges: list[int],
        identity: Identity | None = None,
    ) -> "BlockFile":
        """Lay out float32 datasets of these `shapes`, or take up an earlier attempt that has this `identity`.

        By default an earlier attempt need only have the fingerprint that `tree` holds.
        """
        identity = identity or Identity(tree["fingerprint"])
        partial = cls.partial_name(path)
        pending = _salvage(partial, partial, identity)
        if pending is None:
            pending = _salvage(path, partial, identity)
        if pending is None:
            pending = list(range(len(edges) - 1))
            with creating(partial, {**tree, "blocked": list(shapes), "block_edges": np.array(edges)}) as file:
                file.create_dataset("block_checksums", data=np.zeros(len(pending), "<u8"))
                for name, shape in shapes.items():
                    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                    file.create_dataset(name, shape, "<f4", dcpl=early, fill_time="never")
        with opened(partial) as file:
            return cls(path, edges, _places(file, shapes, edges[-1]), file["block_checksums"].id.get_offset(), pending)

    def rows(self, block: int) -> int:
        """Return the number of rows in a block."""
        return self.edges[block + 1] - self.edges[block]

    def write(self, block: int, arrays: Mapping[str, Array]) -> None:
        """Write one block of each dataset, and then the checksum that marks it finished."""
        self.write_many([block], {name: arrays[name][None] for name in self.places})

    def write_many(self, blocks: Sequence[int], arrays: Mapping[str, Array]) -> None:
        """Write several blocks as `write` does. They run along the first axis of each array."""
        stacks = [np.ascontiguousarray(arrays[name], "<f4") for name in self.places]
        writes = []
        for block, *rows in zip(blocks, *stacks, strict=True):
            for (offset, row_bytes), array in zip(self.places.values(), rows, strict=True):
                writes.append((offset + self.edges[block] * row_bytes, array.tobytes()))
            writes.append((self.checksums + 8 * block, _finished_mark(rows).to_bytes(8, "little")))

        # Other nodes must see each write, and an NFS client must not write back whole pages, which blocks share.
        synchronous = 0 if is_on_local_disk(self.path.parent) else os.O_DSYNC
        with writing(self.path):
            partial = self.partial_name(self.path)
            descriptor = seen_afresh(partial, lambda: os.open(partial, os.O_WRONLY | synchronous))
            try:
                for offset, data in writes:
                    written = 0
                    while written < len(data):
                        written += os.pwrite(descriptor, data[written:], offset + written)
            finally:
                os.close(descriptor)

    def finish(self) -> None:
        """Give the file its own name, once every block is marked finished."""
        partial = self.partial_name(self.path)
        if not read_product(partial, ["block_checksums"])["block_checksums"].all():
            raise UserError(f"some blocks of {self.path} did not reach it. The output must be on a shared file system.")
        with writing(self.path), open(partial, "rb") as file:
            os.fsync(file.fileno())
        partial.replace(self.path)


@contextmanager
def writing_behind() -> Iterator[Callable[[BlockFile, int, Mapping[str, Array]], None]]:
    """Yield a function that writes a block while the next is made. A failure is raised at the next, or at the end."""
    last: list[Future[None]] = []

    def wait() -> None:
        if last:
            last.pop().result()

    def write(file: BlockFile, block: int, arrays: Mapping[str, Array]) -> None:
        wait()
        last.append(thread.submit(file.write, block, arrays))

    with ThreadPoolExecutor(1) as thread:
        yield write
        wait()


def _salvage(path: Path, partial: Path, identity: Identity) -> list[int] | None:
    """Move a readable file of this identity to `partial`, and return the blocks that it lacks."""
    try:
        if not is_stored(path) or identity.mismatch(read_stamp(path)):
            return None
        pending = unfinished_blocks(path)
    except DamagedProduct:
        return None
    path.replace(partial)
    return pending
