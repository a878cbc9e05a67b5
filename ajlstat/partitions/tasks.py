"""Running a function on each partition, through Dask.

A call is pickled when it is made, with a placeholder for each partitioned value that it can reach: in its arguments,
their attributes, or its closure. A worker fills in its own pieces. So the function sees ordinary objects, which
hold only that partition's rows. Every piece is a task's result, and Dask makes it again if its worker is lost.
"""

from __future__ import annotations

import io
import pickle
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from operator import getitem
from typing import Any

from ajlstat.errors import DataError
from ajlstat.partitions.allocator import reusing_memory

# Sums are added so many at a time, in the order of the partitions.
_FAN_IN = 4
# A plan of this size is sent once, as a task of its own, and a smaller one with each task that needs it.
_SHARED_BYTES = 50_000

Plan = list[tuple[bytes, list[int]]]


class Pieces:
    """A piece on each partition: ``held`` by the partition's number, or computed from ``inputs`` on demand."""

    def __init__(self, held: Mapping[int, Any] | None = None, call: bytes = b"", inputs: Sequence[Pieces] = ()) -> None:
        self.held, self.call, self.inputs = held, call, inputs
        shared = set.intersection(*(set(each.numbers) for each in inputs)) if held is None else held
        self.numbers: list[int] = sorted(shared)

    def __reduce__(self) -> Any:
        raise pickle.PicklingError("A model of a Dask frame leaves its rows on the workers, and cannot be pickled.")


def recorded(function: Callable[..., Any], arguments: Sequence[Any]) -> tuple[bytes, list[Pieces]]:
    """The pickled call, and the partitioned values that it needs."""
    import cloudpickle

    stream, inputs = io.BytesIO(), dict[int, tuple[int, Pieces]]()
    pickler = cloudpickle.Pickler(stream)
    pickler.persistent_id = partial(_placeholder, inputs)
    pickler.dump((function, arguments))
    return stream.getvalue(), [value for _, value in inputs.values()]


def _placeholder(inputs: dict[int, tuple[int, Pieces]], value: Any) -> int | None:
    return inputs.setdefault(id(value), (len(inputs), value))[0] if isinstance(value, Pieces) else None


class _Replayer(pickle.Unpickler):
    def __init__(self, call: bytes, inputs: list[Any]) -> None:
        super().__init__(io.BytesIO(call))
        self.inputs = inputs

    def persistent_load(self, position: Any) -> Any:
        return self.inputs[position]


@reusing_memory()
def _run(plan: bytes, *held: Any) -> Any:
    """Each call of the plan takes its inputs from among the held pieces and the results before it."""
    values = list(held)
    for call, positions in pickle.loads(plan):
        function, arguments = _Replayer(call, [values[position] for position in positions]).load()
        values.append(function(*arguments))
    return values[-1]


def _planned(last: Pieces) -> tuple[list[Pieces], Plan]:
    """The held values that ``last`` comes from, and the calls that lead to it, each of them once."""
    found = _with_inputs(last, {})
    held = [value for value in found.values() if value.held is not None]
    computed = [value for value in found.values() if value.held is None]
    position = {id(value): number for number, value in enumerate(held + computed)}
    return held, [(value.call, [position[id(each)] for each in value.inputs]) for value in computed]


def _with_inputs(value: Pieces, found: dict[int, Pieces]) -> dict[int, Pieces]:
    if id(value) not in found:
        for each in value.inputs:
            _with_inputs(each, found)
        found[id(value)] = value
    return found


def tasks_of(pieces: Pieces) -> list[Any]:
    """A Dask task for each piece."""
    from dask import delayed

    held, plan = _planned(pieces)
    pickled, run = pickle.dumps(plan), delayed(_run, pure=False)
    shared = pickled if len(pickled) < _SHARED_BYTES else delayed(pickled, pure=False)
    return [run(shared, *(each.held[number] for each in held if each.held)) for number in pieces.numbers]


@contextmanager
def _quietly() -> Iterator[None]:
    """A call may carry a Gram matrix, which Dask takes for data that should have been read on the workers."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def check_client(collection: Any) -> None:
    """Refuse a Dask collection whose rows were held by the workers of a client that has closed."""
    from distributed import futures_of

    if any(future.client is None or future.client.status != "running" for future in futures_of(collection)):
        raise DataError(
            "The Dask Client that held these rows has closed, and they went with its workers. Make the frame and the "
            "model again, and fit it while the Client is open."
        )


def computed(tasks: Sequence[Any]) -> list[Any]:
    import dask

    with _quietly():
        return list(dask.compute(*tasks, optimize_graph=False))


def folded(tasks: Sequence[Any], add: Callable[[Sequence[Any]], Any]) -> Any:
    """The results added up, all but the last few on the workers."""
    from dask import delayed

    while len(tasks) > _FAN_IN:
        tasks = [delayed(add, pure=False)(tasks[start : start + _FAN_IN]) for start in range(0, len(tasks), _FAN_IN)]
    return add(computed(tasks))


def persisted(tasks: Sequence[Any], count: int) -> list[list[Any]]:
    """Each task gives ``count`` values. For each of those, its pieces, which the workers now hold apart."""
    import dask

    parts = [dask.delayed(getitem, pure=False)(task, position) for position in range(count) for task in tasks]
    with _quietly():
        held = dask.persist(*parts, optimize_graph=False)
    return [list(held[start : start + len(tasks)]) for start in range(0, len(held), len(tasks))]
