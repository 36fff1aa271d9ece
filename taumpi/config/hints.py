"""What to tell a user who has given a key that is not known."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, get_args, get_origin

from taumpi.config.likelihoods import LikelihoodSettings, TableSettings
from taumpi.config.schema import Config
from taumpi.config.section import Section

ANY_NAME = "NAME"
MOST_TABLES = 3  # that a hint names
Place = tuple[str, ...]  # the parts of a table's dotted name


def _tables_in(
    annotation: Any, place: Place, methods: Sequence[type[Section]]
) -> Iterator[tuple[Place, type[Section]]]:
    """Yield every table that a value of this type can be or hold, with its place."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        for section in methods if annotation is LikelihoodSettings else [annotation]:
            yield place, section
            for key, field in section.model_fields.items():
                yield from _tables_in(field.annotation, (*place, key), methods)
    elif get_origin(annotation) is dict:
        yield from _tables_in(get_args(annotation)[1], (*place, ANY_NAME), methods)
    else:
        for part in get_args(annotation):
            yield from _tables_in(part, place, methods)


def _is_at(place: Place, parts: Sequence[str]) -> bool:
    return len(place) == len(parts) and all(own in (ANY_NAME, part) for own, part in zip(place, parts, strict=True))


def _named(places: Iterable[Place], near: Sequence[str]) -> str:
    """Name some tables. Those in the same section as the mistake come first, and then the least deep."""
    ordered = sorted(places, key=lambda place: (place[:1] != tuple(near[:1]), len(place)))
    names = [f"[{'.'.join(place)}]" if place else "the top of the file, before any table" for place in ordered]
    return " or ".join(names[:MOST_TABLES])


def hint_for(parts: Sequence[str], methods: Iterable[type[LikelihoodSettings]]) -> str:
    """Return a sentence on the key that may be meant by this unknown one, and on the table that it belongs to."""
    *table, key = parts
    keys_by_place: dict[Place, set[str]] = {}
    for place, section in _tables_in(Config, (), [*methods, TableSettings]):
        keys_by_place.setdefault(place, set()).update(section.model_fields)

    def places_of(name: str) -> list[Place]:
        return [place for place, keys in keys_by_place.items() if name in keys]

    own_keys = {name for place, keys in keys_by_place.items() if _is_at(place, table) for name in keys}
    if key in own_keys:
        return f"It belongs to another method of {_named(places_of(key), table).partition(' or ')[0]}."
    if places_of(key):
        return f"It belongs in {_named(places_of(key), table)}."
    close = difflib.get_close_matches(key, sorted(own_keys), n=1)
    if close:
        return f"Did you mean {close[0]}, in [{'.'.join(table)}]?" if table else f"Did you mean {close[0]}?"
    close = difflib.get_close_matches(key, sorted(set().union(*keys_by_place.values())), n=1)
    if close:
        return f"Did you mean {close[0]}, which belongs in {_named(places_of(close[0]), table)}?"
    return f"This table takes {', '.join(sorted(own_keys))}." if own_keys else ""
