"""What every command works with: the config, the ranks, and the products that they share."""

import copy
import shlex
import shutil
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from taumpi.arrays import Array, Mask
from taumpi.commands.fingerprints import Inputs
from taumpi.commands.plan import Plan, Target
from taumpi.errors import UserError, blame
from taumpi.files import blocks, products
from taumpi.files.config_reader import read_config
from taumpi.files.masks import read_mask
from taumpi.files.products import DamagedProduct, Tree
from taumpi.files.spectra import read_window
from taumpi.files.trees import from_tree
from taumpi.parallel import World
from taumpi.sky.windows import pixel_window
from taumpi.spectra.estimator import Geometry
from taumpi.spectra.theory import TheoryGrid


@dataclass(frozen=True)
class Options:
    """The command line that all commands share."""

    config: Path
    output: Path | None = None
    overrides: tuple[str, ...] = ()
    pairs: tuple[str, ...] = ()
    likelihoods: tuple[str, ...] = ()

    def command(self, stage: str) -> str:
        """Return the command line that runs `stage` on the same analysis."""
        words = [f"tau-{stage}", str(self.config), *(["--output", str(self.output)] if self.output else [])]
        return shlex.join(words + [word for override in self.overrides for word in ("--set", override)])


class Run:
    """Methods marked collective must be called by every rank, in the same order."""

    def __init__(self, options: Options, world: World) -> None:
        self.options, self.world = options, world
        self.config = world.once(lambda: read_config(options.config, options.overrides, options.output))
        self.plan = Plan(self.config, world.once(lambda: Inputs.survey(self.config)))
        self.pairs = _chosen("--pair", options.pairs, self.config.pairs)
        self.likelihoods = _chosen("--likelihood", options.likelihoods, self.config.likelihoods)
        self.brief = False  # leave long tables out of the results
        self.json = False  # results are JSON, and nothing else goes to stdout
        self.distrusted: set[str] = set()  # the pairs and likelihoods that have been shown with a failed check
        self._sound: set[Target] = set()
        self._warned: set[str] = set()
        self._unmade: set[tuple[str, ...]] = set()

    @property
    def map_names(self) -> list[str]:
        if not self.options.pairs:
            return list(self.config.maps)
        return [name for name in self.config.maps if any(name in self.config.pairs[pair].maps for pair in self.pairs)]

    def likelihood_targets(self, method: str | None = None) -> list[Target]:
        return [
            self.plan.likelihood(pair, name)
            for pair in self.pairs
            for name, settings in self.config.likelihoods_of(pair).items()
            if name in self.likelihoods and method in (None, settings.method) and (pair, name) not in self._unmade
        ]

    def leave_out_unmade(self, *, published: bool = False) -> None:
        """Go on with the likelihoods that have been made, if any have, and name the others. Collective.

        With `published`, a table counts as one that has been made.
        """
        targets = self.likelihood_targets()
        unmade = self.world.once(lambda: [target for target in targets if not target.path.exists()])
        tables = any(self.config.likelihoods[name].method == "table" for name in self.likelihoods)
        if len(unmade) < len(targets) + (tables and published):
            self._unmade = {target.key for target in unmade}
            for stage in dict.fromkeys(target.stage for target in unmade):
                names = [" ".join(target.key) for target in unmade if target.stage == stage]
                more = f" and {len(names) - 3} more" * (len(names) > 3)
                self.warn(f"left out, as tau-{stage} has not made them: {', '.join(names[:3])}{more}.")

    def alone(self) -> "Run":
        """Return this run as the root sees it when it works by itself."""
        serial = copy.copy(self)
        serial.world = World(mpi=False)
        return serial

    def log(self, message: str) -> None:
        if self.world.is_root:
            print(message, file=sys.stderr, flush=True)

    def warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self.log(f"warning: {message}")

    def show(self, title: str, body: str = "") -> None:
        """Print a result."""
        if self.world.is_root and not self.json:
            print(f"{'[MOCK data] ' * self.plan.mock}{title}\n{body}".rstrip() + "\n", flush=True)

    def mask(self, key: str) -> Mask:
        """Return sky.temperature_mask, sky.polarisation_mask or sky.cleaning_mask."""
        spec = getattr(self.config.sky, key)
        self.plan.inputs.describe(spec)  # a missing file is reported under its key
        with blame(f"sky.{key}"):
            return read_mask(spec, self.config.sky.nside, polarised=key != "temperature_mask")

    @cached_property
    def window(self) -> Array:
        sky = self.config.sky
        with blame("sky.window"):
            window = read_window(sky.window, sky.nside, sky.lmax)
        return window * pixel_window(sky.nside, sky.lmax) if sky.pixel_window else window

    @cached_property
    def geometry(self) -> Geometry:
        # A field that is not analysed borrows the other's mask, so that its own need not exist.
        keys = ["temperature_mask"] * self.config.needs_temperature + [
            "polarisation_mask"
        ] * self.config.needs_polarisation
        white = self.config.sky.regularisation_uk
        return Geometry(self.mask(keys[0]), self.mask(keys[-1]), self.window, white.temperature, white.polarisation)

    @cached_property
    def theory(self) -> TheoryGrid:
        return from_tree(TheoryGrid, self.read(self.plan.theory()))

    @cached_property
    def fine_theory(self) -> TheoryGrid:
        return from_tree(TheoryGrid, self.read(self.plan.fine_theory()))

    def problem(self, target: Target, *, thorough: bool = True) -> str | None:
        """Say why a product cannot be used. Unless `thorough`, its checksums go unread."""
        if target in self._sound:
            return None
        if not target.path.exists():
            return f"{target.path} has not been made."
        try:
            if products.read_stamp(target.path).get("fingerprint") != target.fingerprint:
                return f"{target.path} is stale: the settings or inputs have changed since it was made."
            if thorough:
                blocks.verify(target.path)
        except DamagedProduct as error:
            return str(error)
        return None

    def problems(self, targets: Sequence[Target]) -> dict[Target, str]:
        """Check products, a few on each rank. Collective."""
        unknown = [target for target in dict.fromkeys(targets) if target not in self._sound]
        found = dict(zip(unknown, self.world.map(self.problem, unknown, "checking"), strict=True)) if unknown else {}
        self._sound |= {target for target, problem in found.items() if problem is None}
        return {target: problem for target, problem in found.items() if problem}

    def require(self, targets: Sequence[Target]) -> None:
        """Stop unless these products are whole and up to date. Collective."""
        for target, problem in self.problems(targets).items():
            raise UserError(
                f"{problem}\nMake it with `{self.options.command(target.stage)}`, or run every stage with tau-run."
            )

    def made(self, targets: Sequence[Target]) -> None:
        """Note that these products have just been written, and drop their checkpoints. Collective."""
        self.world.barrier()
        self._sound.update(targets)
        for target in targets if self.world.is_root else ():
            shutil.rmtree(_parts(target), ignore_errors=True)

    def read(self, target: Target, only: Collection[str] | None = None) -> Tree:
        """Return a product that has been checked. Large arrays are mapped, so a node holds one copy."""
        return products.read_product(target.path, only, mapped=True, verify=False)

    def stamp(self, target: Target) -> Tree:
        return {
            "stage": target.stage,
            "fingerprint": target.fingerprint,
            "mock": self.plan.mock and target.role != "theory",
        }

    def write(self, target: Target, tree: Mapping[str, Any]) -> None:
        products.write_product(target.path, {**tree, **self.stamp(target)})

    def checkpointed(self, target: Target, part: object, compute: Callable[[], Tree]) -> Tree:
        """Return one part of the work on a product, computing it only if no earlier run has."""
        tree = self.checkpoint(target, part)
        if tree is None:
            tree = compute()
            products.write_product(_parts(target) / f"{part}.h5", {**tree, **self.stamp(target)})
        return tree

    def checkpoint(self, target: Target, part: object) -> Tree | None:
        path = _parts(target) / f"{part}.h5"
        try:
            tree = products.read_product(path) if path.exists() else {}
        except DamagedProduct:
            return None
        return tree if tree.get("fingerprint") == target.fingerprint else None

    def parts(self, target: Target, names: Sequence[object]) -> list[Tree]:
        """Return checkpoints that this run has made."""
        return [products.read_product(_parts(target) / f"{name}.h5") for name in names]


def _parts(target: Target) -> Path:
    return target.path.with_name(f".{target.path.name}.parts")


def _chosen(flag: str, asked: Sequence[str], known: Collection[str]) -> list[str]:
    for name in asked:
        if name not in known:
            raise UserError(f"{flag} {name}: the config has {', '.join(known) or 'none'}.")
    return [name for name in known if not asked or name in asked]
