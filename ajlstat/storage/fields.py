"""Reading a document's values by their types, since a file is never trusted. A wrong one raises TypeError."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, TypeVar

from ajlstat.errors import DataError

T = TypeVar("T")


class Fields:
    """One record of a document."""

    def __init__(self, record: Any) -> None:
        self.record = typed(record, dict)

    def one(self, key: str, kind: type[T]) -> T:
        return typed(self.record[key], kind)

    def optional(self, key: str, kind: type[T]) -> T | None:
        return None if self.record[key] is None else self.one(key, kind)

    def many(self, key: str, kind: type[T]) -> tuple[T, ...]:
        return tuple(typed(item, kind) for item in self.one(key, list))

    def part(self, key: str) -> Fields:
        return Fields(self.record[key])

    def parts(self, key: str) -> list[Fields]:
        return [Fields(item) for item in self.one(key, list)]

    def kind(self, known: Collection[str]) -> Any:
        """Which of the ``known`` variants the record is."""
        if (kind := self.one("kind", str)) not in known:
            raise DataError(f"The file has a part of the kind {kind!r}, from a newer ajlstat. Upgrade ajlstat.")
        return kind


def typed(value: Any, kind: type[T]) -> T:
    if kind is float and type(value) is int:
        value = float(value)
    if not isinstance(value, kind):
        raise TypeError(f"found a {type(value).__name__} in the wrong place")
    return value


def to_pairs(value: Any) -> Any:
    """A value of no fixed layout, with each mapping in it as {"pairs": [[key, value], ...]}.

    Such keys may be numbers or users' text, and so cannot be a record's.
    """
    if isinstance(value, dict):
        return {"pairs": [[key, to_pairs(item)] for key, item in value.items()]}
    return [to_pairs(item) for item in value] if isinstance(value, list | tuple) else value


def from_pairs(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: from_pairs(item) for key, item in value["pairs"]}
    return [from_pairs(item) for item in value] if isinstance(value, list) else value
