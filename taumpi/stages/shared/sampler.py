"""A chain that the ranks run together, and that a rerun continues.

Every rank runs the same sampler with the same random numbers, and they share the evaluations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from taumpi.arrays import Array, Matrix, Vector, generator
from taumpi.engine.dealing import consecutive
from taumpi.engine.ranks import World
from taumpi.errors import UserError
from taumpi.inference.chain import Chain, advance
from taumpi.stages.shared.base import Target, Tree

Evaluate = Callable[[Matrix], Sequence[Vector] | Matrix]  # from points to rows that start with ln posterior


@dataclass
class Sampler:
    """`name` is that of the stage and of its table in the config. All the methods are collective."""

    name: str
    world: World
    target: Target
    seed: int
    max_steps: int
    batch: int = 1  # points that are evaluated together, whatever the number of ranks, so that they round alike
    calls: int = 0  # of the theory, so far

    def rng(self, *labels: object) -> np.random.Generator:
        return generator(self.seed, self.name, *labels)

    def log(self, message: str) -> None:
        self.world.console.log(f"{self.name}: {message}")

    def call(self, code: str, label: str, function: Callable[[Vector], Tree], points: Matrix) -> list[Tree]:
        """Make one call to the theory's `code` at each point, unless an earlier run has."""
        self.calls += len(points)
        keep, numbers = self.target.checkpoints.keep, range(len(points))
        return self.world.map(lambda i: keep(f"{label}-{i}", function, points[i]), numbers, f"{code}, {label}")

    def shared(self, evaluate: Evaluate, points: Matrix) -> Matrix:
        batches = [points[start : start + self.batch] for start in range(0, len(points), self.batch)]
        mine = [
            row for i in consecutive(len(batches), self.world.size)[self.world.rank] for row in evaluate(batches[i])
        ]
        return np.array([row for rows in self.world.gather(mine) for row in rows])

    def segment(self, evaluate: Evaluate, label: str, walkers: Matrix, steps: int) -> Array:
        """Return (step, walker, column): the position, and then what `evaluate` gives."""
        if (tree := self.world.once(lambda: self.target.checkpoints.find(label))) is None:
            tree = {"steps": advance(lambda points: self.shared(evaluate, points), walkers, steps, self.rng(label))}
            if self.world.is_root:
                self.target.checkpoints.keep(label, lambda: tree)
        return tree["steps"]

    def restart(self, pilot: Array, dimensions: int, *label: object) -> tuple[Matrix, Matrix]:
        """Return new walkers, and the pilot's good samples that they are drawn from. None is then stuck in a tail."""
        count, late = pilot.shape[1], pilot[len(pilot) // 2 :].reshape(-1, pilot.shape[-1])
        best = late[late[:, dimensions] > late[:, dimensions].max() - 10 - dimensions]
        if len(best := np.unique(best, axis=0)[:, :dimensions]) < count:
            raise UserError("the sampler cannot move. Check that the likelihoods agree with ΛCDM and with one another.")
        return self.rng("restart", *label).choice(best, count, replace=False), best

    def converge(
        self,
        evaluate: Evaluate,
        as_chain: Callable[[Array], Chain],
        label: str,
        walkers: Matrix,
        *,
        steps: int,
        samples: int,
    ) -> tuple[Chain, Array]:
        """Run segments of so many `steps` until there are so many effective `samples`. Also return the raw steps."""
        segments: list[Array] = []
        resumed = self.world.once(lambda: self.target.checkpoints.find(f"{label}-0") is not None)
        self.log("resuming the chain" if resumed else "sampling")
        while True:
            walkers = segments[-1][-1, :, : walkers.shape[1]] if segments else walkers
            segments.append(self.segment(evaluate, f"{label}-{len(segments)}", walkers, steps))
            chain = as_chain(joined := np.concatenate(segments))
            state = (
                f"{len(chain.values)} steps, autocorrelation time {chain.autocorrelation_time:.0f}, "
                f"{chain.effective_samples:.0f} of {samples} effective samples"
            )
            if chain.has_converged(samples):
                return chain, joined
            if len(chain.values) >= self.max_steps:
                raise UserError(
                    f"the chain has not converged: {state}.\nRaise {self.name}.max_steps and run again; it continues "
                    "from here."
                )
            if len(segments) % 5 == 0:
                self.log(state)
