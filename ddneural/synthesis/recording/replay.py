"""Runs a recording again on new arguments, in memory that is laid out once."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ddneural.algebra import Value
from ddneural.proof.sampling import SAMPLING
from ddneural.synthesis.recording import arithmetic
from ddneural.synthesis.recording.entries import VIEWS, Entry, Shape, Tape
from ddneural.synthesis.recording.traced import Traced, as_matrix

_ALIGNMENT = 16  # elements


class Place(NamedTuple):
    """Where a matrix starts, and the strides of its rows and columns, in elements."""

    start: int
    row: int
    column: int


class Replay:
    """`function`, for arguments of these shapes. It is called once, on stand-ins, and returns a list."""

    def __init__(
        self, function: Callable[..., Sequence[Traced]], shapes: Sequence[tuple[int, ...]], dtype: DTypeLike
    ) -> None:
        tape = Tape()
        arguments = [Traced(tape, tape.argument(as_matrix(shape)), len(shape)) for shape in shapes]
        with np.errstate(all="ignore"):
            results = function(*arguments)
        kept = [value.entry for value in (*arguments, *results)]
        entries = _needed(tape, kept)
        self._longest_row = np.uint64(longest := _padded(max(entry.shape[1] for entry in entries)))
        self._places, size = _lay_out(entries, kept, 2 * longest + _ALIGNMENT)
        self._zero = Place(2 * longest, 0, 0)
        self._codes = arithmetic.SINGLE_CODES if np.dtype(dtype) == np.float32 else arithmetic.CODES
        spare = np.zeros(size + _ALIGNMENT, dtype)
        self._memory = spare[-spare.ctypes.data // spare.itemsize % _ALIGNMENT :]
        self._calls: list[Callable[[], Any]] = []
        self._pending: list[tuple[int, ...]] = []
        for entry in entries:
            self._schedule(entry)
        self._flush()
        self._arguments, self._results = (
            [self._array(value.entry).reshape(value.shape) for value in values]
            for values in (arguments, results)
        )

    def __call__(self, *arguments: Value) -> list[Value]:
        for slot, argument in zip(self._arguments, arguments, strict=True):
            slot[...] = argument
        with np.errstate(all="ignore"):
            for call in self._calls:
                call()
        return [result.copy() for result in self._results]

    def _array(self, entry: Entry) -> Value:
        start, *strides = (count * self._memory.itemsize for count in self._places[entry])
        return np.ndarray(entry.shape, self._memory.dtype, self._memory, start, strides)

    def _schedule(self, entry: Entry) -> None:
        operation, place, places = entry.operation, self._places[entry], self._places
        if operation == "constant":
            self._array(entry)[...] = np.frombuffer(entry.detail).reshape(entry.shape)
        elif operation in self._codes and not _is_fat_product(entry):
            a, b = entry.operands[0], entry.operands[-1]
            self._instruct(self._codes[operation], entry.shape, place, places[a], places[b], a.shape[1])
        elif operation == "assembled":
            self._copy(entry.shape, place, self._zero)
            for part, corner in zip(entry.operands, entry.detail, strict=True):
                self._copy(part.shape, _moved(place, corner), places[part], arithmetic.ACCUMULATE)
        elif operation == "reshape":  # the one row is taken as a matrix of the other's shape
            shape, source = entry.operands[0].shape, places[entry.operands[0]]
            if shape[0] == 1:
                self._copy(entry.shape, place, source._replace(row=entry.shape[1] * source.column))
            else:
                self._copy(shape, place._replace(row=shape[1]), source)
        elif operation != "argument" and operation not in VIEWS:
            operation = np.matmul if operation == "matmul" else operation
            self._flush()
            arrays = [self._array(value) for value in (*entry.operands, entry)]
            if operation in ("opaque", np.tanh):
                function = entry.detail if operation == "opaque" else partial(SAMPLING.apply, "tanh")
                operation = partial(_opaque, function)
            self._calls.append(partial(operation, *arrays))

    def _instruct(self, code: int, shape: Shape, out: Place, a: Place, b: Place, depth: int = 0) -> None:
        self._pending.append((code, *shape, depth, *out, *a, *b))

    def _copy(self, shape: Shape, out: Place, source: Place, code: int = arithmetic.COPY) -> None:
        self._instruct(code, shape, out, source, self._zero)

    def _flush(self) -> None:
        if self._pending:
            instructions, self._pending = np.array(self._pending, np.uint64), []
            self._calls.append(partial(arithmetic.run, instructions, self._memory, self._longest_row))


class BatchedReplay:
    """A function that gives values for each point, one a column. It is replayed on any number of them."""

    def __init__(self, function: Callable[[Traced], Sequence[Traced]], rows: int, batch: int) -> None:
        self._replay, self._batch = Replay(function, [(rows, batch)], np.float64), batch

    def __call__(self, points: Value) -> list[Value]:
        count = points.shape[1]
        if spare := -count % self._batch:
            points = np.hstack([points, points[:, :1].repeat(spare, axis=1)])
        parts = [self._replay(points[:, k : k + self._batch]) for k in range(0, count, self._batch)]
        return [np.concatenate(values)[:count] for values in zip(*parts, strict=True)]


def _is_fat_product(entry: Entry) -> bool:
    """BLAS is faster for these, such as the layers of a user's large policy."""
    return entry.operation == "matmul" and min(*entry.shape, entry.operands[0].shape[1]) >= 16


def _opaque(function: Callable[[Any], Any], values: Value, out: Value) -> None:
    out[...] = function(values)


def _needed(tape: Tape, kept: list[Entry]) -> list[Entry]:
    needed = set(kept)
    for entry in reversed(tape.entries):
        if entry in needed:
            needed.update(entry.operands)
    return [entry for entry in tape.entries if entry in needed]


def _lay_out(entries: list[Entry], kept: list[Entry], size: int) -> tuple[dict[Entry, Place], int]:
    """A place for each entry after `size`, and the new size. What was freed last is still in the cache."""
    owners: dict[Entry, Entry] = {}
    last_reader: dict[Entry, Entry | None] = {}
    for entry in entries:
        owners[entry] = owners[entry.operands[0]] if entry.operation in VIEWS else entry
        last_reader.update((owners[operand], entry) for operand in entry.operands)
    last_reader.update((owners[entry], None) for entry in kept)
    places, free = dict[Entry, Place](), defaultdict[int, list[int]](list)
    for entry in entries:
        if entry.operation in VIEWS:
            start, row, column = places[entry.operands[0]]
            if entry.operation == "transpose":
                row, column = column, row
            elif entry.operation == "block":
                start = _moved(Place(start, row, column), entry.detail).start
        else:
            row, column = _padded(entry.shape[1]), 1
            if entry.operation not in ("constant", "argument") and (spare := free[_room(entry)]):
                start = spare.pop()
            else:
                start, size = size, size + _room(entry)
        # With no stride along an axis of length 1, any matrix broadcasts as it is.
        places[entry] = Place(start, row * (entry.shape[0] > 1), column * (entry.shape[1] > 1))
        for owner in dict.fromkeys(owners[operand] for operand in entry.operands):
            if last_reader[owner] is entry and owner.operation != "constant":
                free[_room(owner)].append(places[owner].start)
    return places, size


def _padded(columns: int) -> int:
    """Long rows start on a cache line."""
    return columns if columns < 8 * _ALIGNMENT else columns + -columns % _ALIGNMENT


def _room(entry: Entry) -> int:
    size = entry.shape[0] * _padded(entry.shape[1])
    return size + -size % _ALIGNMENT


def _moved(place: Place, corner: tuple[int, int]) -> Place:
    return place._replace(start=place.start + corner[0] * place.row + corner[1] * place.column)
