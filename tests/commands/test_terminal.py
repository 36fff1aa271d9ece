"""What a run prints, and what it leaves to the log."""

import re
from itertools import combinations

import numpy as np
import pytest
from support import copy_of, refused, run, settings

from taumpi.commands.output import Output
from taumpi.engine.console import Failure
from taumpi.inference.checks.remedies import REMEDIES
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.scan import Curve
from taumpi.report.tau_tables import pair_table, posterior_table, short_table

TAU = np.linspace(0.01, 0.2, 191)


def screen_lines(text):
    return sum(1 + len(line) // 100 for line in text.splitlines())


def test_a_run_prints_tau_and_leaves_the_engines_talk_to_the_log(undrawn, small, tmp_path):
    folder = copy_of(small, tmp_path)
    (folder / "run/pairs/axb/momento.h5").unlink()
    (folder / "run/taumpi.log").unlink()
    quiet = run(folder, "tau-run")
    assert re.search(r"axb +momento +0\.\d{4} ± 0\.\d{4} +passed\n", quiet.stdout) and "Report: " in quiet.stdout
    assert quiet.stderr.startswith("Building the momento likelihood ...\n") and screen_lines(quiet.output) < 20
    assert not re.search("product|thread|up to date", quiet.output.replace(str(folder), ""))
    log = (folder / "run/taumpi.log").read_text()
    assert "momento: making 1 of 1 products" in log and "68% from" in log and quiet.stdout.splitlines()[0] in log
    verbose = run(folder, "tau-run", "--verbose", "--until", "scan")
    assert "momento: up to date" in verbose.stderr and "68% from" in verbose.stdout
    message = refused(folder, "tau-scan", *settings("seed=1"))
    assert message.splitlines()[0] in (folder / "run/taumpi.log").read_text()


def test_a_failing_run_with_many_pairs_fits_on_a_screen_and_says_each_problem_once(undrawn, small, tmp_path):
    folder = copy_of(small, tmp_path)
    names = "cdefgh"
    for gain, name in enumerate(names, 1):
        np.save(folder / f"{name}.npy", np.load(folder / "a.npy") * [[1], [gain], [gain]])
    maps = [f"maps.{name}={{file='{name}.npy', prepared=true, noise.white_uk_arcmin=70}}" for name in names]
    pairs = [f"pairs.{a}x{b}.maps=['{a}', '{b}']" for a, b in combinations(names, 2)]
    words = *settings(*maps, *pairs, "spectra.estimate=['EE', 'BB']"), "--likelihood", "momento", "--until", "scan"
    result = run(folder, "tau-run", *words, "--strict", status=3)
    after_progress = result.output[result.output.index("The optical depth") :]
    assert screen_lines(after_progress) <= 24 and re.search(r"momento +16 .*1 passed, 15 FAILED", after_progress)
    assert after_progress.count("- difference") == after_progress.count("- gain") == 1
    assert "check: gxh failed gain" in (folder / "run/taumpi.log").read_text()


def test_every_failure_and_kind_of_warning_has_one_entry(capsys):
    output = Output(whole_run=True)
    output.names = ["one", "two", "100x143"]
    for pair in output.names:
        output.warn(f"{pair} failed", [Failure(check, pair, "A long finding. " * 20) for check in reversed(REMEDIES)])
        output.warn(f"the fit of {pair} is poor at ℓ = {', '.join('234'[: len(pair) - 2])}.")
    output.warn("the fit of one is missing.")
    output.conclude()
    _, *failures, poor, missing, _ = capsys.readouterr().err.splitlines()
    assert failures == [f"- {check} (3 pairs): {remedy}" for check, remedy in REMEDIES.items()]
    assert poor.endswith("(2 more like this)") and missing == "warning: the fit of one is missing."


@pytest.mark.parametrize(
    ("mean", "width", "failures", "stated"),
    [
        (0.06, 0.006, {}, "0.0600 ± 0.0060"),
        (0.01, 0.02, {}, "< 0.049 (95%)"),  # half a Gaussian has 95% within 1.96 of its width
        (0.18, 0.0115, {}, "> 0.161 (95%)"),
        (0.1, 0.1, {}, "unconstrained"),
        (0.3, 0.02, {"grid_edge": "cut"}, "at the grid's edge"),
    ],
)
def test_a_posterior_against_an_edge_is_no_measurement_in_any_table(mean, width, failures, stated):
    log_likelihood = -0.5 * ((TAU - mean) / width) ** 2
    curve = Curve("p", "x", "momento", ["EE"], TAU, 100 * TAU, log_likelihood, Trust(failures=failures))
    assert curve.stated == stated
    for table in (short_table([curve]), posterior_table([curve]), pair_table([curve], [])):
        assert (f"{curve.summary['mean']:.4f}" in table.text()) == ("±" in stated)
