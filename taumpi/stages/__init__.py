"""The one list of stages. The commands, the order of a run, the dry run and the likelihood methods come from it."""

import ast
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name
from typing import Any


@dataclass(frozen=True)
class StageEntry:
    """A stage in the list. Its module gives it its name, and the first line of that docstring is its command's help.

    It is not imported until it is needed, so --help is immediate, and NumPy loads once its threads are set.
    """

    location: str  # module:Class
    flags: tuple[str, ...] = ()  # of its command: any of json, strict, networks and variants
    serial: bool = False  # its command needs no MPI

    @property
    def _module(self) -> str:
        return self.location.partition(":")[0]

    @property
    def name(self) -> str:
        """The name of the stage, whose command is tau-NAME."""
        return self._module.rpartition(".")[2]

    @property
    def help(self) -> str:
        """The first line of the module's docstring, read without importing it."""
        spec: Any = find_spec(self._module)
        docstring = ast.get_docstring(ast.parse(Path(spec.origin).read_bytes())) or ""
        return docstring.partition("\n")[0]

    def load(self) -> Any:
        """Import and return the stage's class."""
        return resolve_name(self.location)


STAGES = [
    StageEntry("taumpi.stages.prepare:Prepare"),
    StageEntry("taumpi.stages.noise:FitNoise"),
    StageEntry("taumpi.stages.theory:ComputeTheory"),
    StageEntry("taumpi.stages.spectra:MeasureSpectra"),
    StageEntry("taumpi.stages.check:CheckPairs", flags=("json", "strict")),
    StageEntry("taumpi.stages.simulate:Simulate"),
    StageEntry("taumpi.stages.simlow:FitSimLow"),
    StageEntry("taumpi.stages.momento:BuildMomento"),
    StageEntry("taumpi.stages.pixel:BuildPixel"),
    StageEntry("taumpi.stages.train:TrainDelfi"),
    StageEntry("taumpi.stages.compare:Compare", flags=("json", "strict")),
    StageEntry("taumpi.stages.scan:Scan", flags=("json", "strict", "networks", "variants"), serial=True),
    StageEntry("taumpi.stages.validate:Validate", flags=("json",)),
    StageEntry("taumpi.stages.mcmc:SampleCosmology", flags=("json",)),
    StageEntry("taumpi.stages.history:SampleHistory", flags=("json", "strict")),
    StageEntry("taumpi.stages.forecast:Forecast", flags=("json", "variants")),
    StageEntry("taumpi.stages.report:Report", serial=True),
]
