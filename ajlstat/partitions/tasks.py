"""A function call on each partition, as Dask tasks.

A call is pickled when it is made, with a placeholder for all `Pieces` that it can reach: in its arguments, their
attributes, or its closure. A worker fills in its own piece of each. So the function sees ordinary objects, such as a
`Study` of that partition's clusters. Every piece is a task's result, and Dask makes it again if its worker is lost.
"""

from __future__ import annotations

import io
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from operator import getitem
from typing import Any, NoReturn
from uuid import uuid4

import cloudpickle
import dask.threaded
from dask.bag import Bag
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from distributed import futures_of

from ajlstat.errors import DataError

# A call of this size is sent once, as a task of its own, and a smaller one with each task that needs it.
_SHARED_BYTES = 50_000


class Pieces:
    """The ``keys``, by partition, of tasks in Dask ``collections``. Only a pass looks into them, but tuples unpack."""

    def __init__(self, keys: Mapping[int, Any], collections: Sequence[Any]) -> None:
        self.keys, self.collections = keys, collections

    @staticmethod
    def of(delayed: Mapping[int, Delayed]) -> Pieces:
        return Pieces({number: task.key for number, task in delayed.items()}, list(delayed.values()))

    def only(self, numbers: Iterable[int]) -> Pieces:
        return Pieces({number: self.keys[number] for number in numbers}, self.collections)

    def __iter__(self) -> Iterator[Pieces]:
        size = computed(lambda tuples: len(tuples[0]), self.only([min(self.keys)]))
        return (held(tasks_of(getitem, (self, position))) for position in range(size))

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("These rows are on the workers, and only a pass can read them.")

    __bool__ = __array__

    def __reduce__(self) -> NoReturn:
        raise pickle.PicklingError("A model of a Dask frame leaves its rows on the workers, and cannot be pickled.")


class _Bag(Bag):
    """Without a Client or a scheduler of the user's choice, a bag would start processes for every pass."""

    __dask_scheduler__ = staticmethod(dask.threaded.get)


def _bag_of(tasks: Mapping[int, tuple[Any, ...]], inputs: Sequence[Pieces]) -> Pieces:
    """One collection for all the tasks, since Dask's overhead goes by the collection."""
    name = f"ajlstat-{uuid4().hex}"
    layer: dict[Any, Any] = {(name, position): task for position, task in enumerate(tasks.values())}
    graph = HighLevelGraph.from_collections(name, layer, [each for pieces in inputs for each in pieces.collections])
    return Pieces(dict(zip(tasks, layer, strict=True)), [_Bag(graph, name, len(layer))])


def tasks_of(function: Callable[..., Any], arguments: Sequence[Any]) -> Pieces:
    """The call, on each partition that all of its `Pieces` have. It is not yet run."""
    stream, found = io.BytesIO(), dict[int, tuple[int, Pieces]]()
    pickler = cloudpickle.Pickler(stream)
    pickler.persistent_id = partial(_placeholder, found)
    pickler.dump((function, arguments))
    call, inputs = stream.getvalue(), [pieces for _, pieces in found.values()]
    numbers, run = sorted(set.intersection(*(set(pieces.keys) for pieces in inputs))), partial(_run, call)
    if len(call) >= _SHARED_BYTES:
        shared = dask.delayed(call, pure=False)
        run, inputs = partial(_run), [Pieces(dict.fromkeys(numbers, shared.key), [shared]), *inputs]
    return _bag_of({number: (run, *(pieces.keys[number] for pieces in inputs)) for number in numbers}, inputs)


def merged(function: Callable[[list[Any]], Any], pieces: Pieces, size: int) -> Pieces:
    """The function of each run of so many pieces."""
    keys = list(pieces.keys.values())
    return _bag_of({start: (function, keys[start : start + size]) for start in range(0, len(keys), size)}, [pieces])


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


def computed(function: Callable[[list[Any]], Any], pieces: Pieces) -> Any:
    """The function of all the pieces, run on one worker and brought here."""
    (bag,) = merged(lambda parts: [function(parts)], pieces, len(pieces.keys)).collections
    return _submitted(bag.compute)[0]


def held(tasks: Pieces) -> Pieces:
    """The results of `tasks_of`, left with the workers."""
    return Pieces(tasks.keys, [_submitted(tasks.collections[0].persist)])


def _submitted(submit: Callable[..., Any]) -> Any:
    # A call may carry a Gram matrix, which Dask takes for data that should have been read on the workers.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return submit(optimize_graph=False)


def check_client(collection: Any) -> None:
    """Refuse a Dask collection whose rows were held by the workers of a client that has closed."""
    if any(future.client is None or future.client.status != "running" for future in futures_of(collection)):
        raise DataError(
            "The Dask Client that held these rows has closed, and they went with its workers. Make the frame and the "
            "model again, and fit it while the Client is open."
        )
