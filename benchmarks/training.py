"""Our training against pydelfi's settings, on the same network and data.

Each is timed until it reaches the best validation loss that pydelfi's settings ever get. They start from random
weights, and run as TensorFlow 2's compiled code, which at their batch size is quicker than our NumPy.
"""

from common import analysis, child, row, skip  # isort: skip

import time
from importlib.util import find_spec

import numpy as np

from taumpi import Analysis
from taumpi.likelihoods import backpropagation, training
from taumpi.likelihoods.delfi import Schedule
from taumpi.likelihoods.flow import Architecture, Flow
from taumpi.stages.train import TrainDelfi
from taumpi.stages.train.settings import Training

PYDELFI = Training(batch=100, learning_rate=1e-3, decay=1.0, patience=20, tolerance=0.0, epochs=300, average=False)
SHAPE, SEEDS, LOOKS = (5, 2, 50), 3, 4


class RandomStart(Architecture):
    def initial_weights(self, dimensions, rng):
        parts = [rng.normal(size=mask.shape) * mask / np.sqrt(len(mask)) for mask in self.masks(dimensions)]
        kept = [part.ndim == 2 and place // 2 % (self.layers + 1) < self.layers for place, part in enumerate(parts)]
        return np.concatenate([(part * own).ravel() for part, own in zip(parts, kept, strict=True)], dtype=np.float32)


def theirs(samples, seed):
    """Return the seconds to their best epoch, and its loss. Importing TensorFlow is not counted."""
    from taumpi.likelihoods import on_tensorflow

    on_tensorflow.use_resources(1, 0)
    start, marks = time.process_time(), []
    training.train(
        RandomStart(*SHAPE),
        samples,
        Schedule(**dict(PYDELFI)),
        np.random.default_rng(seed),
        after_epoch=lambda loss: marks.append((loss, time.process_time() - start)),
        optimiser=on_tensorflow.Adam,
    )
    return min(marks)[::-1]


def ours(samples, seed, wanted):
    """One epoch is more than we need, so the loss is looked at LOOKS times in each. Those looks are on our clock."""
    start, held, reached = time.process_time(), samples[: len(samples) // 10], []

    class Watched(backpropagation.Adam):
        def epoch(self, batches, *settings):
            for part in np.array_split(batches, LOOKS):
                loss, weights = super().epoch(part, *settings)
                if -training.mean_log_density(Flow(Architecture(*SHAPE), weights), held) <= wanted:
                    reached.append(time.process_time() - start)
            return loss, weights

    schedule = Schedule(**dict(Training()))
    network = training.train(Architecture(*SHAPE), samples, schedule, np.random.default_rng(seed), optimiser=Watched)
    return min(reached, default=np.inf), network.loss


def main():
    if not find_spec("tensorflow"):
        skip("the baseline needs TensorFlow, from the `delfi` extra")
    config = analysis("ee", 'spectra.estimate = ["EE"]\nlikelihoods.delfi.method = "delfi"')
    child("tau-simulate", config)
    stage = Analysis(config)._context().stage(TrainDelfi)
    samples, found = stage.training_set(stage.targets()[0]), []
    for seed in range(SEEDS):
        slow, their_loss = theirs(samples, seed)
        found.append((slow, their_loss, *ours(samples, seed, their_loss)))
    slow, their_loss, quick, our_loss = np.transpose(found)
    work = f"Training five 2×50 MADEs on {len(samples):,} samples, to the baseline's best loss"
    ratios = ", ".join(f"{ratio:.0f}×" for ratio in slow / quick) + f" for {SEEDS} seeds"
    row(work, f"{quick.mean():.1f} s", f"pydelfi's settings, {slow.mean():.0f} s", ratios)
    row("its loss when training ends", f"{our_loss.mean():.3f}", f"{their_loss.mean():.3f}", "")


if __name__ == "__main__":
    main()
