"""A function call on each partition, as Dask tasks.

A call is pickled when it is made, with a placeholder for all `Pieces` that it can reach: in its arguments, their
attributes, or its closure. A worker fills in its own piece of each. So the function sees ordinary objects, such as a
`Study` of that partition's clusters. Every piece is a task's result, and Dask makes it again if its worker is lost.
"""

from __future__ import annotations

import io
import pickle
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from operator import getitem
from typing import Any, NoReturn

import cloudpickle
import dask
from distributed import futures_of

from ajlstat.errors import DataError

# A call of this size is sent once, as a task of its own, and a smaller one with each task that needs it.
_SHARED_BYTES = 50_000


class Pieces:
    """A Dask task for each partition, by its number. Only a pass can look into them, but tuples can be unpacked."""

    def __init__(self, tasks: Mapping[int, Any]) -> None:
        self.tasks = tasks

    def __iter__(self) -> Iterator[Pieces]:
        (size,) = computed([dask.delayed(len, pure=False)(next(iter(self.tasks.values())))])
        return (held(tasks_of(getitem, (self, position))) for position in range(size))

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("These rows are on the workers, and only a pass can read them.")

    __bool__ = __array__

    def __reduce__(self) -> NoReturn:
        raise pickle.PicklingError("A model of a Dask frame leaves its rows on the workers, and cannot be pickled.")


def tasks_of(function: Callable[..., Any], arguments: Sequence[Any]) -> dict[int, Any]:
    """The call, on each partition that all of its `Pieces` have."""
    stream, found = io.BytesIO(), dict[int, tuple[int, Pieces]]()
    pickler = cloudpickle.Pickler(stream)
    pickler.persistent_id = partial(_placeholder, found)
    pickler.dump((function, arguments))
    call, inputs = stream.getvalue(), [pieces.tasks for _, pieces in found.values()]
    run = dask.delayed(_run, pure=False)
    shared = call if len(call) < _SHARED_BYTES else dask.delayed(call, pure=False)
    numbers = sorted(set.intersection(*map(set, inputs)))
    return {number: run(shared, *(tasks[number] for tasks in inputs)) for number in numbers}


def _placeholder(found: dict[int, tuple[int, Pieces]], value: Any) -> int | None:
    return found.setdefault(id(value), (len(found), value))[0] if isinstance(value, Pieces) else None


class _Unpickler(pickle.Unpickler):
    def __init__(self, call: bytes, pieces: Sequence[Any]) -> None:
        super().__init__(io.BytesIO(call))
        self.pieces = pieces

    def persistent_load(self, position: Any) -> Any:
        return self.pieces[position]


def _run(call: bytes, *pieces: Any) -> Any:
    function, arguments = _Unpickler(call, pieces).load()
    return function(*arguments)


def computed(tasks: Sequence[Any]) -> list[Any]:
    """The tasks' results, brought here."""
    return _submitted(dask.compute, tasks)


def held(tasks: Mapping[int, Any]) -> Pieces:
    """The tasks' results, left with the workers."""
    return Pieces(dict(zip(tasks, _submitted(dask.persist, list(tasks.values())), strict=True)))


def _submitted(submit: Callable[..., Any], tasks: Sequence[Any]) -> list[Any]:
    # A call may carry a Gram matrix, which Dask takes for data that should have been read on the workers.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return list(submit(*tasks, optimize_graph=False))


def check_client(collection: Any) -> None:
    """Refuse a Dask collection whose rows were held by the workers of a client that has closed."""
    if any(future.client is None or future.client.status != "running" for future in futures_of(collection)):
        raise DataError(
            "The Dask Client that held these rows has closed, and they went with its workers. Make the frame and the "
            "model again, and fit it while the Client is open."
        )
