"""The mapping between an object and the tree under which it is stored."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Layout(Generic[T]):
    """How the objects of one class are stored.

    `members` lists the stored names, with spaces between. Write `stored=attribute` where the class has come to call
    one otherwise. `parts` gives the layout of each member that is an object, or a list of one layout for a list
    of them.
    """

    def __init__(self, stored_class: type[T], members: str, **parts: "Layout[Any] | list[Layout[Any]]") -> None:
        self.stored_class = stored_class
        self.parts = parts
        self.attributes = {}  # by stored name
        for member in [*parts, *members.split()]:
            stored_name, _, attribute = member.partition("=")
            self.attributes[stored_name] = attribute or stored_name

    def pack(self, value: T) -> dict[str, Any]:
        """Return the tree of an object."""
        tree = {name: getattr(value, attribute) for name, attribute in self.attributes.items()}
        for name, part in self.parts.items():
            if tree[name] is not None:
                tree[name] = part[0].pack_list(tree[name]) if isinstance(part, list) else part.pack(tree[name])
        return tree

    def unpack(self, tree: Mapping[str, Any]) -> T:
        """Return the object of a tree. Other members are ignored, and one that it lacks takes the class's default."""
        values = {name: tree[name] for name in self.attributes if name in tree}
        for name, part in self.parts.items():
            if values.get(name) is not None:
                values[name] = part[0].unpack_list(tree[name]) if isinstance(part, list) else part.unpack(tree[name])
        return self.stored_class(**{self.attributes[name]: value for name, value in values.items()})

    def pack_list(self, values: list[T]) -> dict[str, Any]:
        """Return the tree of a list of objects, whose members are named by their places."""
        return {str(place): self.pack(value) for place, value in enumerate(values)}

    def unpack_list(self, tree: Mapping[str, Any]) -> list[T]:
        """Return the list of objects that `pack_list` has stored."""
        return [self.unpack(tree[str(place)]) for place in range(len(tree))]
