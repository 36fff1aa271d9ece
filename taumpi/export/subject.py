"""What is exported: one likelihood of an analysis, with all that its users should know of it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from taumpi.config.likelihoods import LikelihoodSettings, TableSettings
from taumpi.engine.fingerprints import is_mock
from taumpi.errors import UserError, error_prefix
from taumpi.files.published import read_published_table
from taumpi.inference.checks.verdicts import Trust
from taumpi.likelihoods.base import PortableLikelihood
from taumpi.products.kinds import LIKELIHOOD
from taumpi.spectra.theory import COSMOLOGY
from taumpi.stages.scan import Scan
from taumpi.standalone.evaluator import Evaluator
from taumpi.version import __version__
from taumpi.workflow.context import Context
from taumpi.workflow.likelihood_stage import class_of

OTHERS = "SimLow, linear momento and published tables can be exported"


@dataclass(frozen=True)
class Subject:
    """A likelihood's evaluator, and the description that goes with it as JSON."""

    evaluator: Evaluator
    about: dict[str, Any]
    trust: Trust


def _refuse_unless_portable(context: Context, name: str, settings: LikelihoodSettings) -> None:
    stored_class = class_of(context.plan, settings)
    if issubclass(stored_class, PortableLikelihood):
        return
    kind = {"pixel": "a pixel likelihood", "delfi": "DELFI"}.get(settings.kind, settings.kind)
    raise UserError(
        f"{name} is {kind}, which cannot be evaluated without taumpi. {OTHERS}.\n"
        "Where taumpi is installed, taumpi.TauLikelihood takes any likelihood into Cobaya."
    )


def _without_folders(value: Any) -> Any:
    """Return settings as JSON holds them, with each file by its name alone. The folders are nobody else's concern."""
    if isinstance(value, dict):
        return {key: _without_folders(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_without_folders(item) for item in value]
    if isinstance(value, Path) or (isinstance(value, str) and Path(value).is_absolute()):
        return Path(value).name
    return value if isinstance(value, str | int | float) else str(value)


def _settings(context: Context, pair: str, name: str) -> dict[str, Any]:
    """Return the parts of the config that shape a likelihood."""
    config = context.config
    settings = config.likelihoods[name]
    described: dict[str, Any] = {"likelihood": settings.without("pairs")}
    if not isinstance(settings, TableSettings):
        theory = config.theory
        described["maps"] = list(config.maps_of(pair))
        described["sky"] = config.sky.model_dump(warnings=False)
        described["spectra"] = config.spectra.model_dump(warnings=False)
        described["theory"] = theory.model_dump() | {"camb": {**COSMOLOGY, **theory.camb}}
        if settings.from_simulations:
            described["simulations"] = config.simulations.model_dump()
    return _without_folders(described)


def subject_of(context: Context, pair: str, name: str) -> Subject:
    """Return one likelihood of an analysis. It must be up to date, and has the verdict that tau-scan gives it."""
    settings = context.config.likelihoods[name]
    curves = context.stage(Scan).curves
    likelihood: Any
    if isinstance(settings, TableSettings):
        context.plan.inputs.describe(settings.file)  # a missing file is reported under its key
        with error_prefix(f"likelihoods.{name}.file"):
            likelihood = read_published_table(settings.file, settings.multipoles)
        curve = None
        mock = isinstance(settings.file, Path) and is_mock(settings.file)
    else:
        _refuse_unless_portable(context, name, settings)
        target = context.plan(LIKELIHOOD, pair, name)
        context.staleness.require([target])
        likelihood = context.stored.likelihood(target)
        curve = curves.of(target)[0]
        mock = target.mock

    trust = curve.trust if curve else Trust()
    warnings = ["This likelihood comes from MOCK data, and measures nothing."] if mock else []
    if trust.failures:
        warnings.append(trust.warning(f"this likelihood ({pair} {name})"))
    about = {
        "title": context.config.title,
        "pair": pair,
        "likelihood": name,
        "variant": context.plan.name or None,
        "method": likelihood.method,
        "spectra": list(likelihood.spectra),
        "multipoles": likelihood.ell.tolist(),
        "mock": bool(mock),
        **trust.fields,
        "failures": trust.failures,
        "warnings": warnings,
        "tau": curve.summary if curve else None,
        "tau_in_words": curve.equation if curve else None,
        "settings": _settings(context, pair, name),
        "taumpi_version": __version__,
    }
    return Subject(likelihood.evaluator, about, trust)
