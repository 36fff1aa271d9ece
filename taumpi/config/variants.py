"""[variants.NAME]: the analysis again, with a few keys changed."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pydantic import Field

from taumpi.config.overrides import parts_of
from taumpi.config.section import Section


class Only(Section):
    """The part of the analysis that a variant covers."""

    pairs: Annotated[list[str], Field(min_length=1)] | None = None
    likelihoods: Annotated[list[str], Field(min_length=1)] | None = None
    if_present: bool = False  # it is left out if one of its files is missing


def _leaves(path: list[str], value: Any) -> Iterator[tuple[list[str], Any]]:
    if isinstance(value, dict) and value:
        for name, item in value.items():
            yield from _leaves([*path, name], item)
    else:
        yield path, value


def changes(table: Mapping[str, Any]) -> Iterator[tuple[list[str], Any]]:
    """Yield each key's parts and its value. A quoted key with dots is set whole, and other tables key by key."""
    for key, value in table.items():
        path = parts_of(key)
        if len(path) > 1:
            yield path, value
        else:
            yield from _leaves(path, value)
