"""Each stage's time and peak memory on one rank, beside the dry run's estimates. Maps are MOCK."""

from common import BIN, ROOT, WORK, child, empty_cache, fresh, row, two_maps  # isort: skip

import os
import re
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import suppress

import psutil

import taumpi

SHORTEST = 2.0  # seconds. A shorter stage is listed only if its memory was underestimated


def measured(config, words):
    """Return each stage's seconds and resident GB, mapped files included, and the kernel's peak for the whole run."""
    job = psutil.Popen(
        [BIN / "tau-run", config, "--verbose", *words], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    seconds, peaks, now, log = {}, Counter(), [None], ""

    def watch():
        with suppress(psutil.Error):
            while job.is_running():
                stage = now[0]
                peaks[stage] = max(peaks[stage], job.memory_info().rss / 1e9)
                time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()
    for line in job.stderr:
        log += line
        if started := re.match(r"(\w+): making", line):
            now[0] = started[1]
        elif ended := re.match(r"(\w+): done in (\S+) s", line):
            now[0], seconds[ended[1]] = None, float(ended[2])
    _, status, usage = os.wait4(job.pid, 0)
    if status:
        sys.exit(log)
    return seconds, peaks, usage.ru_maxrss * 1024 / 1e9


def compare(label, config, *, pairs=(), overrides=()):
    output = fresh(WORK / "costs" / label)
    os.environ.update(empty_cache())
    table = taumpi.Analysis(config, output=output, pairs=pairs, overrides=overrides).estimate()
    words = [*(f"--pair={pair}" for pair in pairs), *(f"--set={own}" for own in overrides)]
    seconds, peaks, peak = measured(config, [*words, "--output", output])
    expected = {stage: (60 * minutes, private + shared) for stage, _, minutes, private, shared, *_ in table.rows}
    for stage, (work, memory) in expected.items():
        if max(seconds[stage], work) > SHORTEST or peaks[stage] > memory:
            row(label, stage, f"{seconds[stage]:.0f}", f"{work:.0f}", f"{peaks[stage]:.2f}", f"{memory:.2f}")
    work, memory = zip(*expected.values(), strict=True)
    row(label, "**all**", f"{sum(seconds.values()):.0f}", f"{sum(work):.0f}", f"{peak:.2f}", f"{max(memory):.2f}")


def demo():
    compare("Demo", ROOT / "configs/planck-ee.toml")


def mock():
    if not (config := WORK / "mock/taumpi.toml").exists():
        child("tau-mock", config.parent, ranks=2)
    config.write_text(config.read_text().partition("[variants.")[0])
    overrides = ["theory.tau.step=0.005", "simulations.realisations=2000", "simulations.draws=independent"]
    compare("Mock", config, pairs=["100x143"], overrides=overrides)


def nside32():
    compare("Nside 32", two_maps("nside32", 32, 47))


if __name__ == "__main__":
    for name in sys.argv[1:] or ("demo", "mock", "nside32"):
        globals()[name]()
