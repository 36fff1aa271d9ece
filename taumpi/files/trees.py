"""Frozen dataclasses as the trees that products hold. Their field names are thus part of the file format."""

import dataclasses
from collections.abc import Mapping
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

T = TypeVar("T")


def to_tree(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {field.name: to_tree(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, list) and value and dataclasses.is_dataclass(value[0]):
        return {str(place): to_tree(item) for place, item in enumerate(value)}
    return value


def from_tree(kind: type[T], tree: Mapping[str, Any]) -> T:
    """Build the dataclass `kind`. Members of the tree that are not its fields are ignored."""
    hints = get_type_hints(kind)
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: _convert(hints[name], tree[name]) for name in names if name in tree})


def _convert(hint: Any, value: Any) -> Any:
    for kind in get_args(hint) if get_origin(hint) is UnionType else [hint]:
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            return from_tree(kind, value)
    if get_origin(hint) is list and isinstance(value, Mapping):
        return [from_tree(get_args(hint)[0], value[str(place)]) for place in range(len(value))]
    return value
