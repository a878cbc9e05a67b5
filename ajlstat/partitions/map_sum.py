"""The passes over rows that lie in Dask's partitions."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import reduce
from typing import Any

import dask
import numpy as np

from ajlstat.arrays import Array
from ajlstat.errors import DataError
from ajlstat.partitions.quantiles import merged_quantiles, merged_tally
from ajlstat.partitions.tasks import Pieces, check_client, computed, held, tasks_of
from ajlstat.rowwise import Passes, added

# Sums are added so many at a time, in the order of the partitions.
_FAN_IN = 4


class PartitionPasses(Passes):
    """A map leaves its values with the workers, and a sum comes back. ``index`` is any `Pieces` of these partitions."""

    def __init__(self, index: Pieces) -> None:
        self._tasks = list(index.tasks.values())

    def __reduce__(self) -> tuple[Any, ...]:
        """On a worker, a partition's rows are in memory."""
        return Passes, ()

    def map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return held(tasks_of(function, arguments))

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        tasks, total = list(tasks_of(function, arguments).values()), dask.delayed(_total, pure=False)
        while len(tasks) > _FAN_IN:
            tasks = [total(tasks[start : start + _FAN_IN]) for start in range(0, len(tasks), _FAN_IN)]
        return _total(computed(tasks))

    def tally(self, values: Array) -> tuple[Array, Array]:
        return merged_tally(self.collect(Passes().tally, values))

    def quantiles(self, columns: Sequence[Array], shares: list[float]) -> list[Array]:
        return merged_quantiles(self, columns, np.array(shares)) if columns else []

    def check_open(self) -> None:
        check_client(self._tasks)

    def check_random_access(self, what: str, remedy: str) -> None:
        raise DataError(f"{what} is for rows in memory, and cannot serve a Dask frame. {remedy}")


def _total(parts: Sequence[Any]) -> Any:
    """A task must leave its inputs as they are, since it may be run again."""
    return reduce(added, parts[1:], deepcopy(parts[0]))
