"""Our training schedule against pydelfi's, on the same network, data and compiled code.

Each is timed from its first epoch until it reaches the best validation loss that pydelfi's schedule ever gets.
"""

from common import analysis, child  # isort: skip

import time

import numpy as np

from taumpi import Analysis
from taumpi.likelihoods import training
from taumpi.likelihoods.delfi import Schedule
from taumpi.likelihoods.flow import Architecture
from taumpi.stages.train import TrainDelfi, Training

PYDELFI = Training(batch=100, learning_rate=1e-3, decay=1.0, patience=20, tolerance=0.0, epochs=300, average=False)


def timed(samples, settings):
    """Return the CPU time, compilation included, and the validation loss after each epoch."""
    start, marks = time.process_time(), []
    training.train(
        Architecture(5, 2, 50),
        samples,
        Schedule(**dict(settings)),
        np.random.default_rng(0),
        after_epoch=lambda loss: marks.append((time.process_time() - start, loss)),
    )
    return np.array(marks).T


def main():
    config = analysis("ee", 'spectra.estimate = ["EE"]\nlikelihoods.delfi.method = "delfi"')
    child("tau-simulate", config)
    training.use_resources(1, 0)
    stage = Analysis(config)._reading()[TrainDelfi]
    samples = stage.samples(stage.targets()[0])[2]
    (slow_time, slow_loss), (our_time, our_loss) = timed(samples, PYDELFI), timed(samples, Training())
    reached = our_time[our_loss <= slow_loss.min()].min(initial=np.inf)
    print(
        f"{len(samples)} samples. pydelfi's settings reach {slow_loss.min():.4f} at "
        f"{slow_time[slow_loss.argmin()]:.0f} s and stop at {slow_time[-1]:.0f} s."
    )
    print(f"Ours reach that at {reached:.1f} s, and stop at {our_time[-1]:.0f} s with {our_loss.min():.4f}.")
    print(
        f"{reached / slow_time[slow_loss.argmin()]:.2f} of their time to their best epoch; "
        f"{reached / slow_time[-1]:.2f} of their whole training"
    )


if __name__ == "__main__":
    main()
