"""The passes over rows that lie in Dask's partitions."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import reduce
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.errors import DataError
from ajlstat.partitions.quantiles import merged_quantiles, merged_tally
from ajlstat.partitions.tasks import Pieces, check_client, computed, held, merged, tasks_of
from ajlstat.rowwise import Passes, added

# Sums are added so many at a time, in the order of the partitions.
_FAN_IN = 4


class PartitionPasses(Passes):
    """A map leaves its values with the workers, and a sum comes back. ``index`` is any `Pieces` of these partitions."""

    may_overwrite = False

    def __init__(self, index: Pieces) -> None:
        self._collections = index.collections

    def __reduce__(self) -> tuple[Any, ...]:
        """On a worker, a partition's rows are in memory."""
        return Passes, ()

    def map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return held(tasks_of(function, arguments))

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        parts = tasks_of(function, arguments)
        while len(parts.keys) > _FAN_IN:
            parts = merged(_total, parts, _FAN_IN)
        return computed(_total, parts)

    def gathered(self, function: Callable[[list[Any]], Any], part: Callable[..., Any], *arguments: Any) -> Any:
        return computed(function, tasks_of(part, arguments))

    def tally(self, values: Array) -> tuple[Array, Array]:
        return merged_tally(self.collect(Passes().tally, values))

    def quantiles(self, columns: Sequence[Array], shares: list[float]) -> list[Array]:
        return merged_quantiles(self, columns, np.array(shares)) if columns else []

    def check_open(self) -> None:
        check_client(self._collections)

    def check_random_access(self, what: str, remedy: str) -> None:
        raise DataError(f"{what} is for rows in memory, and cannot serve a Dask frame. {remedy}")


def _total(parts: Sequence[Any]) -> Any:
    """A task must leave its inputs as they are, since it may be run again."""
    return reduce(added, parts[1:], deepcopy(parts[0]))
