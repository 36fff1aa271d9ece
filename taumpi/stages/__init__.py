"""The one list of stages. The commands, the order of a run, the dry run and the likelihood methods come from it."""

import ast
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name
from typing import Any


@dataclass(frozen=True)
class Listed:
    """A stage that is not imported until it is needed: --help is immediate, and NumPy loads once its threads are set.

    The module gives the stage its name, and the first line of its docstring is the command's help.
    """

    where: str  # module:Class
    flags: str = ""  # of its command: any of json, strict, networks and variants; serial if it needs no MPI

    @property
    def name(self) -> str:
        return self.where.partition(":")[0].rpartition(".")[2]

    @property
    def help(self) -> str:
        spec: Any = find_spec(self.where.partition(":")[0])
        return (ast.get_docstring(ast.parse(Path(spec.origin).read_bytes())) or "").partition("\n")[0]

    def load(self) -> Any:
        return resolve_name(self.where)


STAGES = [
    Listed("taumpi.stages.prepare:Prepare"),
    Listed("taumpi.stages.noise:FitNoise"),
    Listed("taumpi.stages.theory:ComputeTheory"),
    Listed("taumpi.stages.spectra:MeasureSpectra"),
    Listed("taumpi.stages.check:CheckPairs", "json strict"),
    Listed("taumpi.stages.simulate:Simulate"),
    Listed("taumpi.stages.simlow:FitSimLow"),
    Listed("taumpi.stages.momento:BuildMomento"),
    Listed("taumpi.stages.pixel:BuildPixel"),
    Listed("taumpi.stages.train:TrainDelfi"),
    Listed("taumpi.stages.compare:Compare", "json strict"),
    Listed("taumpi.stages.scan:Scan", "json strict networks variants serial"),
    Listed("taumpi.stages.validate:Validate", "json"),
    Listed("taumpi.stages.mcmc:Sample", "json"),
    Listed("taumpi.stages.history:SampleHistory", "json strict"),
    Listed("taumpi.stages.forecast:Forecast", "json variants"),
    Listed("taumpi.stages.report:Report", "serial"),
]
