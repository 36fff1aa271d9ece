"""An Analysis whose ranks and output are a command's."""

import shlex
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from taumpi.analysis import Analysis
from taumpi.apply import ManySkies
from taumpi.engine.console import Summary
from taumpi.engine.ranks import World
from taumpi.report import many_skies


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

    @property
    def main_output(self) -> Path:
        """The folder of the main analysis, which holds those of the variants."""
        return self._main_config.output

    @property
    def names(self) -> list[str]:
        """The names that the config gives to its maps, pairs, likelihoods and so on."""
        return self._main_config.names

    def show_skies(self, maps: Mapping[str, str], *, check: bool, true_tau: float | None, true_r: float | None) -> None:
        """Apply every selected likelihood to the skies of some globs, and print what they find. Collective."""
        with self._on_all_ranks(True, self._request) as context:
            skies = ManySkies(context, maps, check=check)
            results = skies.results(true_tau, true_r)
            if not context.world.is_root:
                return
            console = context.world.console
            console.mock = skies.mock
            entries: list[dict[str, Any]] = []
            for result in results:
                for message in many_skies.failure_warnings(result):
                    console.warn(message)
                for entry in result.entries:
                    entries.append(
                        entry | {"variant": context.plan.name or None, "files": skies.inputs.paths(entry["sky"])}
                    )
            entries.sort(key=lambda entry: entry["sky"])
            overall = many_skies.summary_table(results).text()
            text = {"Each sky": many_skies.table_of_skies(results).text(), "Over the skies": overall}
            failed = any(entry["failed_checks"] for entry in entries)
            console.show(Summary(text, data=entries, failed=failed, aside=overall))

    def show_export(self, folder: Path) -> None:
        """Export the one likelihood that is selected, and print where it is and its verdict."""
        subject = self._export(folder, None, None)
        console = self._command_world.console
        about = subject.about
        console.mock = about["mock"]
        if subject.trust.failures:
            console.distrust(subject.trust.warning("the exported likelihood"), about["pair"], subject.trust.failures)
        text = (
            f"{about['pair']} {about['likelihood']} ({subject.trust}) is in {folder}. Its README.md says how to use it."
        )
        console.show(Summary({"Exported": text}, failed=bool(subject.trust.failures)))

    def _how_to_name(self, pair: str, likelihood: str) -> str:
        of_pair = ["--pair", pair] if pair in self.pairs else []  # a published table has none
        return shlex.join([*of_pair, "--likelihood", likelihood])

    def _world(self, *, mpi: bool, verbose: bool = False) -> World:
        return self._command_world
