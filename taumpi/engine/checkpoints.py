"""The finished parts of the work on one target."""

import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from taumpi.products.hdf5 import DamagedProduct, Tree, read_product, write_product
from taumpi.products.stamps import Identity


@dataclass(frozen=True)
class Checkpoints:
    folder: Path
    stamp: Tree
    identity: Identity

    def find(self, part: object) -> Tree | None:
        path = self.folder / f"{part}.h5"
        try:
            tree = read_product(path) if path.exists() else {}
        except DamagedProduct:
            return None
        return None if self.identity.mismatch(tree) else tree

    def keep(self, part: object, compute: Callable[..., Tree], *arguments: Any) -> Tree:
        """Return a part, computing it only if no earlier run has."""
        tree = self.find(part)
        if tree is None:
            tree = compute(*arguments)
            write_product(self.folder / f"{part}.h5", {**tree, **self.stamp})
        return tree

    def read(self, parts: Iterable[object]) -> list[Tree]:
        return [read_product(self.folder / f"{part}.h5") for part in parts]

    def drop(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
