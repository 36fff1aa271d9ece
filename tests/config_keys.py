"""Every key of the config's schema, and ways to change each. No key is listed here, so a new one joins by itself."""

from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from typing import Literal, get_args, get_origin

from analyses import ANALYSES

from taumpi.assembly import methods
from taumpi.config.likelihoods import TableSettings
from taumpi.config.reader import read_config
from taumpi.config.schema import Config
from taumpi.config.section import Section
from taumpi.errors import UserError

METHODS = methods()
# Tried for any key, after the values that its own type and value suggest.
SPARE_VALUES = [
    *(True, False, 3, 10, 100, 0.5),
    *("uK_CMB", "a", "b", "axb", "published", "momento"),
    *(["axb"], ["EE"], ["EE", "BB"], ["ell", "T", "E"]),
]
NEW_CONTENTS = "the same file, with other contents"


class Table(dict):
    """A new value for the whole table that holds a key."""


def _tables_named(name, lacking):
    """Yield the tables of the tiny analyses that go by this name, and that lack one key."""
    waiting = list(ANALYSES.values())
    while waiting:
        inner = {key: value for key, value in waiting.pop().items() if isinstance(value, dict)}
        yield from (table for key, table in inner.items() if (key,) == name and lacking not in table)
        waiting += inner.values()


def _within(annotation):
    """Yield an annotation and all that it is made of."""
    yield annotation
    for part in get_args(annotation):
        yield from _within(part)


def _a_little_more(value):
    return value + 1 if type(value) is int else value + 0.001 if type(value) is float else value


def _schema_name(table, key):
    """Name a key by the class that declares it, as in "MapFormat.unit"."""
    owner = next(parent for parent in table.__mro__ if key in vars(parent).get("__annotations__", {}))
    return f"{owner.__name__}.{key}"


def schema_names():
    """Return the name of every key that any config can have."""
    names, waiting, seen = set(), [Config, TableSettings, *METHODS.values()], set()
    while waiting:
        table = waiting.pop()
        seen.add(table)
        for key, field in table.model_fields.items():
            names.add(_schema_name(table, key))
            parts = [part for part in _within(field.annotation) if isinstance(part, type)]
            waiting += [part for part in parts if issubclass(part, Section) and part not in seen]
    return names


@dataclass(frozen=True)
class Key:
    """One value in one of the tiny analyses."""

    analysis: str
    path: tuple
    value: object
    annotation: object
    schema_names: frozenset  # its own, and those of the tables that lead to it

    def __str__(self):
        return f"{self.analysis}:{'.'.join(map(str, self.path))}"

    @property
    def names_a_file(self):
        return "/in/" in str(self.value)

    @property
    def is_written(self):
        """Whether its analysis sets it, as opposed to leaving it at the default."""
        table = ANALYSES[self.analysis]
        for part in self.path:
            if isinstance(table, dict) and part not in table:
                return False
            table = table[part]
        return True

    def set_to(self, value):
        """Return the analysis's config with this key changed."""
        tree = table = deepcopy(ANALYSES[self.analysis])
        if value is NEW_CONTENTS:
            return tree
        for part in self.path[:-1]:
            table = table[part] if isinstance(table, list) else table.setdefault(part, {})
        if isinstance(value, Table):
            table.clear()
            table.update(value)
        else:
            table[self.path[-1]] = value
        return tree

    def _candidates(self):
        value = self.value
        if self.names_a_file:
            yield NEW_CONTENTS
        if type(value) is int:
            yield from (value + 1, value - 1, 2 * value)
        if type(value) is float:
            yield from (1.1 * value, 0.9 * value, value + 0.001)
        if type(value) is list:
            yield from (value[::-1], value[1:], [_a_little_more(item) for item in value])
        for part in _within(self.annotation):
            if get_origin(part) is Literal:
                yield from get_args(part)
        yield from SPARE_VALUES
        if value:  # it may be one of several keys that exclude one another
            yield from map(Table, _tables_named(self.path[-2:-1], self.path[-1]))

    def other_values(self):
        """Yield values that differ from the present one, and that the config's reader accepts."""
        before = _read(ANALYSES[self.analysis])
        for value in self._candidates():
            try:
                if value is NEW_CONTENTS or _read(self.set_to(value)) != before:
                    yield value
            except UserError:
                continue


def _read(tree):
    return read_config(tree, METHODS, [])


def _keys_in(analysis, value, path, annotation, names):
    if isinstance(value, Section):
        for key, field in type(value).model_fields.items():
            own_names = names | {_schema_name(type(value), key)}
            yield from _keys_in(analysis, getattr(value, key), (*path, key), field.annotation, own_names)
    elif isinstance(value, dict) and value:
        for name, item in value.items():
            yield from _keys_in(analysis, item, (*path, name), None, names)
    elif isinstance(value, list) and value and isinstance(value[0], Section):
        yield from _keys_in(analysis, value[0], (*path, 0), None, names)
    else:
        yield Key(analysis, path, value, annotation, names)


@cache
def all_keys():
    """Return every value of every tiny analysis, defaults included."""
    return [key for name, tree in ANALYSES.items() for key in _keys_in(name, _read(tree), (), None, frozenset())]


def find(label):
    """Return the key that is written as in "prepared:sky.nside"."""
    return next(key for key in all_keys() if str(key) == label)


@cache
def keys_to_change():
    """Return keys that can be changed and that cover the schema.

    Each is taken where an analysis has a use for it, if one has. Files, and the keys that reach many stages, are taken
    in three analyses.
    """
    covered, chosen = set(), []
    for key in sorted(all_keys(), key=lambda key: not key.is_written):
        is_general = key.path[0] in ("seed", "sky", "spectra") and len(key.path) <= 2
        is_repeated = (is_general or key.names_a_file) and key.analysis in ("degraded", "prepared", "methods")
        is_repeated |= key.analysis == "methods" and (key.path[0] == "theory" or "regularisation_uk" in key.path)
        if (is_repeated or not key.schema_names <= covered) and any(True for _ in key.other_values()):
            covered |= key.schema_names
            chosen.append(key)
    return chosen
