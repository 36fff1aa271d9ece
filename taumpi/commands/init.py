"""tau-init."""

import sys
from importlib import resources
from pathlib import Path

from taumpi.files.products import writing


def main(folder: Path) -> None:
    for name in ("configs", "jobs"):
        for source in resources.files(f"taumpi.{name}").iterdir():
            copy = folder / name / source.name
            if not source.is_file() or source.name == "__init__.py":
                continue
            if copy.exists():
                print(f"kept {copy}, which exists", file=sys.stderr)
                continue
            with writing(copy):
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(source.read_bytes())
                if copy.name == "submit.sh":
                    copy.chmod(copy.stat().st_mode | 0o111)
            print(copy)
