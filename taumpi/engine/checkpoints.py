"""The finished parts of the work on one target, from which an interrupted run continues."""

import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from taumpi.products.hdf5 import DamagedProduct, Tree, is_stored, read_product, write_product
from taumpi.products.stamps import Identity


@dataclass(frozen=True)
class Checkpoints:
    """A folder with one small product for each finished part. Each carries the stamp of the whole target."""

    folder: Path
    stamp: Tree
    identity: Identity
    output: Path | None = None  # the run's folder, if this one is in it

    def _path(self, part: object) -> Path:
        return self.folder / f"{part}.h5"

    def find(self, part: object) -> Tree | None:
        """Return a part, or None if it is missing, damaged or stale."""
        if not is_stored(self._path(part), self.output):
            return None
        try:
            tree = read_product(self._path(part))
        except DamagedProduct:
            return None
        return None if self.identity.mismatch(tree) else tree

    def keep(self, part: object, compute: Callable[..., Tree], *arguments: Any) -> Tree:
        """Return a part. Unless an earlier run has stored it, it is `compute(*arguments)`, which is then stored."""
        tree = self.find(part)
        if tree is None:
            tree = compute(*arguments)
            write_product(self._path(part), {**tree, **self.stamp})
        return tree

    def read(self, parts: Iterable[object], *, mapped: bool = False) -> list[Tree]:
        """Return parts that this run has kept, on whichever rank. A node holds one copy of those that are `mapped`."""
        return [read_product(self._path(part), mapped=mapped, verify=not mapped) for part in parts]

    def drop(self) -> None:
        """Remove every part."""
        shutil.rmtree(self.folder, ignore_errors=True)
