"""What a command prints: text or JSON, and advice as command lines."""

import json
import shlex
from collections.abc import Sequence

from taumpi.engine.console import Summary, Terminal


class Output(Terminal):
    def __init__(self, arguments: Sequence[str] = (), *, as_json: bool = False) -> None:
        super().__init__()
        self.arguments, self.as_json, self.failed = arguments, as_json, False

    def show(self, summary: Summary, *, brief: bool = False) -> None:
        self.failed |= summary.failed
        if not self.as_json:
            return super().show(summary, brief=brief)
        for entry in summary.data.values() if isinstance(summary.data, dict) else summary.data:
            entry |= {"mock": True} if self.mock else {}
        print(json.dumps(summary.data, indent=1), flush=True)
        if summary.aside:
            self.log(summary.aside)

    def how_to_run(self, stage: str | None) -> str:
        line = shlex.join([f"tau-{stage or 'run'}", *self.arguments])
        return f"`{line}`" + ", or run every stage with tau-run" * bool(stage)
