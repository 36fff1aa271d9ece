"""An Analysis whose ranks and output are a command's."""

from dataclasses import replace
from typing import Any, Self

from taumpi.analysis import Analysis
from taumpi.engine.ranks import World


class AnalysisInCommand(Analysis):
    """An analysis that runs on the command's ranks, and prints to its console."""

    _command_world: World

    @classmethod
    def open(cls, world: World, *, networks: bool = False, variants: bool = False, **options: Any) -> Self:
        """Return the analysis of a command's options. One rank reads the config. Collective."""
        analysis = world.on_root(lambda: cls(**options))
        analysis._command_world = world
        analysis._request = replace(analysis._request, networks=networks, variants=variants)
        return analysis

    def _world(self, *, mpi: bool, verbose: bool = False) -> World:
        return self._command_world
