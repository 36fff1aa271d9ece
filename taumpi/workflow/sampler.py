"""A chain that the ranks run together, and that a rerun continues.

Every rank runs the same sampler with the same random numbers, and they share the evaluations. A stretch of the chain is
an array of *steps*, (step, walker, column). Its columns are the position, ln posterior, and then any derived values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from taumpi.arrays import Array, Matrix, Vector, generator, slices
from taumpi.engine.load_balance import split_evenly
from taumpi.engine.ranks import World
from taumpi.engine.targets import Target
from taumpi.errors import UserError
from taumpi.inference.chain import Chain, advance
from taumpi.products.hdf5 import Tree

Evaluate: TypeAlias = Callable[[Matrix], Sequence[Vector] | Matrix]  # from points to rows that start with ln posterior
GOOD_SAMPLE_DROP = 10  # in ln posterior below the best, to which one is added for each dimension
SEGMENTS_PER_LOG_LINE = 5


@dataclass
class Sampler:
    """Runs the chain of one target. All the methods but `rng` and `log` are collective."""

    name: str  # of the stage, and of its table in the config
    world: World
    target: Target
    seed: int
    max_steps: int
    batch: int = 1  # points that are evaluated together, whatever the number of ranks, so that they round alike
    calls: int = 0  # of the theory, so far

    def rng(self, *labels: object) -> np.random.Generator:
        """Return the random stream of one part of the work."""
        return generator(self.seed, self.name, *labels)

    def log(self, message: str) -> None:
        """Log a message under the stage's name."""
        self.world.console.inform(f"  {self.name}: {message}")

    def call_theory(self, code: str, label: str, function: Callable[[Vector], Tree], points: Matrix) -> list[Tree]:
        """Call `function` at each point, unless an earlier run has. `code` names it in the log: CAMB or CLASS."""
        self.calls += len(points)

        def call_once(number: int) -> Tree:
            return self.target.checkpoints.keep(f"{label}-{number}", function, points[number])

        return self.world.map(call_once, range(len(points)), f"{code}, {label}")

    def evaluate_on_all_ranks(self, evaluate: Evaluate, points: Matrix) -> Matrix:
        """Return `evaluate(points)`, for which each rank does some of the batches."""
        batches = [points[batch] for batch in slices(len(points), self.batch)]
        rows: list[Vector] = []
        for number in split_evenly(len(batches), self.world.size)[self.world.rank]:
            rows.extend(evaluate(batches[number]))
        return np.array([row for of_one_rank in self.world.gather(rows) for row in of_one_rank])

    def segment(
        self, evaluate: Evaluate, label: str, walkers: Matrix, steps: int, known: Matrix | None = None
    ) -> Array:
        """Return so many steps from the `walkers` (walker, dimension), or those that an earlier run has stored.

        Samples of the posterior that are `known` make the steps longer.
        """
        stored = self.world.on_root(lambda: self.target.checkpoints.find(label))
        if stored is not None:
            return stored["steps"]
        segment = advance(partial(self.evaluate_on_all_ranks, evaluate), walkers, steps, self.rng(label), known)
        if self.world.is_root:
            self.target.checkpoints.keep(label, lambda: {"steps": segment})
        return segment

    def restart(self, pilot: Array, dimensions: int, *label: object) -> tuple[Matrix, Matrix]:
        """Return new walkers, and the pilot's good samples that they are drawn from. None is then stuck in a tail."""
        walker_count = pilot.shape[1]
        late_rows = pilot[len(pilot) // 2 :].reshape(-1, pilot.shape[-1])
        log_posterior = late_rows[:, dimensions]
        is_good = log_posterior > log_posterior.max() - GOOD_SAMPLE_DROP - dimensions
        good_samples = np.unique(late_rows[is_good], axis=0)[:, :dimensions]
        if len(good_samples) < walker_count:
            raise UserError("the sampler cannot move. Check that the likelihoods agree with ΛCDM and with one another.")
        return self.rng("restart", *label).choice(good_samples, walker_count, replace=False), good_samples

    def converge(
        self,
        evaluate: Evaluate,
        as_chain: Callable[[Array], Chain],
        label: str,
        walkers: Matrix,
        *,
        steps: int,
        samples: int,
        known: Matrix | None = None,
    ) -> tuple[Chain, Array]:
        """Run segments of so many `steps` until there are so many effective `samples`. Also return the raw steps.

        If samples of the posterior are `known` for the first segment, each later one takes the chain so far.
        """
        is_resumed = self.world.on_root(lambda: self.target.checkpoints.find(f"{label}-0") is not None)
        self.log("resuming the chain" if is_resumed else "sampling")
        dimensions = walkers.shape[1]
        segments: list[Array] = []
        while True:
            segments.append(self.segment(evaluate, f"{label}-{len(segments)}", walkers, steps, known))
            all_steps = np.concatenate(segments)
            walkers = segments[-1][-1, :, :dimensions]
            chain = as_chain(all_steps)
            if chain.has_converged(samples):
                return chain, all_steps
            if known is not None:
                known = all_steps[chain.kept, :, :dimensions].reshape(-1, dimensions)
            state = (
                f"{len(chain.values)} steps, autocorrelation time {chain.autocorrelation_time:.0f}, "
                f"{chain.effective_samples:.0f} of {samples} effective samples"
            )
            if len(chain.values) >= self.max_steps:
                raise UserError(
                    f"the chain has not converged: {state}.\nRaise {self.name}.max_steps and run again; it continues "
                    "from here."
                )
            if len(segments) % SEGMENTS_PER_LOG_LINE == 0:
                self.log(state)
