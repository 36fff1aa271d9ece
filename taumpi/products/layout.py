"""The mapping between an object and the tree under which it is stored."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Layout(Generic[T]):
    """`members` lists the stored names. Write `stored=attribute` where a class has come to call one otherwise.

    `parts` gives the layout of each member that is an object, or a list of one layout for a list of objects.
    """

    def __init__(self, kind: type[T], members: str, **parts: "Layout[Any] | list[Layout[Any]]") -> None:
        self.kind, self.parts = kind, parts
        self.attributes = {word.split("=")[0]: word.split("=")[-1] for word in [*parts, *members.split()]}

    def pack(self, value: T) -> dict[str, Any]:
        tree = {name: getattr(value, attribute) for name, attribute in self.attributes.items()}
        for name, part in self.parts.items():
            if tree[name] is not None:
                tree[name] = part[0].pack_list(tree[name]) if isinstance(part, list) else part.pack(tree[name])
        return tree

    def unpack(self, tree: Mapping[str, Any]) -> T:
        """Other members of the tree are ignored, and one that it lacks takes the class's default."""
        values = {name: tree[name] for name in self.attributes if name in tree}
        for name, part in self.parts.items():
            if values.get(name) is not None:
                values[name] = part[0].unpack_list(tree[name]) if isinstance(part, list) else part.unpack(tree[name])
        return self.kind(**{self.attributes[name]: value for name, value in values.items()})

    def pack_list(self, values: list[T]) -> dict[str, Any]:
        return {str(place): self.pack(value) for place, value in enumerate(values)}

    def unpack_list(self, tree: Mapping[str, Any]) -> list[T]:
        return [self.unpack(tree[str(place)]) for place in range(len(tree))]
