"""The configs and job templates that come with taumpi."""

from collections.abc import Iterator
from pathlib import Path

from taumpi.products.writing import writing

PACKAGE = Path(__file__).resolve().parents[1]


def _folder(kind: str) -> Path:
    """Return the folder "configs" or "jobs": inside an installed package, or beside the package in a checkout.

    Python that is started in a checkout imports taumpi from there, even if another copy is installed.
    """
    installed = PACKAGE / kind
    return installed if installed.is_dir() else PACKAGE.parent / kind


def shipped(kind: str) -> dict[str, Path]:
    """Return the files of "configs" or "jobs" by name."""
    files = sorted(_folder(kind).iterdir())
    return {file.name: file for file in files if file.is_file() and file.name != "__init__.py"}


def copy_out(folder: Path) -> Iterator[tuple[Path, bool]]:
    """Yield the place of each file under `folder`, and whether it has been copied there. None is overwritten."""
    for kind in ("configs", "jobs"):
        for name, source in shipped(kind).items():
            copy = folder / kind / name
            is_new = not copy.exists()
            if is_new:
                _copy(source, copy)
            yield copy, is_new


def _copy(source: Path, copy: Path) -> None:
    with writing(copy):
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(source.read_bytes())
        if copy.name == "submit.sh":
            copy.chmod(copy.stat().st_mode | 0o111)
