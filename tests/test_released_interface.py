"""Every released name must still be at its path, and take every call that it took."""

import inspect
import math
import re
from pkgutil import resolve_name

import pytest
from released_interface import RECORD, arguments_of
from support import ROOT

import taumpi

LINES = RECORD.read_text().splitlines()


def signature_in(text):
    return inspect.signature(eval(f"lambda {text.removeprefix('(').removesuffix(')')}: None", {"inf": math.inf}))


def breaks(released, present):
    """Return the ways in which a call that fitted the released signature could fail, or mean something else."""
    problems = []
    for place, (name, old) in enumerate(released.parameters.items()):
        new = present.parameters.get(name)
        if new is None:
            problems.append(f"{name} is gone")
        elif old.kind is not old.KEYWORD_ONLY and (new.kind != old.kind or list(present.parameters)[place] != name):
            problems.append(f"{name} has moved")
        elif old.default is not old.empty and new.default != old.default:
            problems.append(f"{name} has another default")
    for name, new in present.parameters.items():
        is_optional = new.default is not new.empty or new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD)
        if name not in released.parameters and not is_optional:
            problems.append(f"{name} is new and required")
    return problems


@pytest.mark.parametrize("module", sorted({line.partition(":")[0] for line in LINES}))
def test_released_names_keep_their_paths_and_arguments(module):
    for line in LINES:
        path, bracket, arguments = line.partition("(")
        if path.startswith(f"{module}:"):
            member = resolve_name(path)
            if bracket:
                assert breaks(signature_in(bracket + arguments), arguments_of(member)) == [], line


@pytest.mark.parametrize(
    "present", ["(a, c=1, *, d)", "(b, a, *, d)", "(a, b=2, *, d)", "(a, *, b=1, d)", "(a, b=1, *, d, e)", "(a, b=1)"]
)
def test_a_changed_signature_is_noticed(present):
    released = signature_in("(a, b=1, *, d)")
    assert breaks(released, signature_in(present))
    assert not breaks(released, signature_in("(a, b=1, c=2, *, e=3, d)"))


def test_the_top_level_interface_keeps_its_arguments():
    released = {
        "Analysis": "(config, *, output=None, overrides=(), pairs=(), likelihoods=(), variant=None)",
        "Analysis.run": "(self, until=None, *, verbose=False)",
        "Analysis.run_stage": "(self, name, *, verbose=False)",
        "load_likelihood": "(path)",
        "theory_spectra": "(tau=None, *, r=0.0, z=None, xe=None, amplitude=1.87, camb=None)",
    }
    for name in ("estimate", "inputs"):
        released[f"Analysis.{name}"] = "(self, until=None)"
    for name in ("posterior", "likelihood", "validation"):
        released[f"Analysis.{name}"] = "(self, pair=None, likelihood=None)"
    for name in ("spectra", "checks"):
        released[f"Analysis.{name}"] = "(self, pair=None)"
    for name in ("posteriors", "shifts", "parameters", "history", "forecasts"):
        released[f"Analysis.{name}"] = "(self)"
    for name, arguments in released.items():
        assert breaks(signature_in(arguments), arguments_of(resolve_name(f"taumpi:{name}"))) == [], name
    assert resolve_name("taumpi.inference.cobaya_likelihood:TauLikelihood") is taumpi.TauLikelihood


def test_the_reference_lists_every_released_function_and_class_and_nothing_that_is_missing():
    listed = set()
    for module, names in re.findall(
        r"^\| `([\w.]+)` \| .* \| (.*) \|$", (ROOT / "docs/reference.md").read_text(), re.M
    ):
        listed |= {f"taumpi.{module}:{name}" for name in re.findall(r"`(\w+)`", names)}
    for path in listed:
        resolve_name(path)
    released = {line.partition("(")[0] for line in LINES if re.match(r"[\w.]+:\w+\(", line)}
    assert released - listed == set()
