"""Evaluate graphs of one vector, at a point or at many, by whichever back end is quickest."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from numba import NumbaWarning
from pymc.pytensorf import compile as compile_pymc

from pymc_npp.backend.graphs import Graph, batched, in_chunks, widest_constant
from pymc_npp.backend.numpy_graph import loops_over_batch, numpy_function, runs_in_numpy
from pymc_npp.backend.shortcuts import with_shortcuts
from pymc_npp.common import Array

# Compiling costs about as much as this many single NumPy calls, and gains nothing on large data.
_CALLS_WORTH_COMPILING = 60_000
_LARGE_DATA = 20_000
_NUMERICAL_ERRORS = (np.linalg.LinAlgError, ArithmeticError)


class Evaluator:
    """The back end depends on the count of calls, never on time, so that a seed repeats a run."""

    def __init__(self, x: Graph, others: Sequence[Graph], outputs: Sequence[Graph]) -> None:
        """Each output is a vector of known length, with no shared variable in its graph."""
        self._x, self._others, self._outputs = x, list(others), with_shortcuts(outputs)
        self._width = max(widest_constant(outputs), *(output.type.shape[0] for output in outputs))
        self._in_numpy = runs_in_numpy(outputs)
        self._loops = False
        self._calls = 0

    @property
    def _worth_compiling(self) -> bool:
        return self._calls > _CALLS_WORTH_COMPILING and self._width < _LARGE_DATA

    def expect_calls(self, count: int) -> None:
        self._calls += count

    def one(self, x: Array, *others: Array) -> Sequence[Array]:
        """Inputs must be writable, contiguous and of exactly their variables' types."""
        self._calls += 1
        function = self._compiled if self._worth_compiling or not self._in_numpy else self._single
        try:
            results: Sequence[Array] = function(x, *others)
        except _NUMERICAL_ERRORS:
            return [np.full(output.type.shape, np.nan) for output in self._outputs]
        return results

    def many(self, points: Array, *others: Array) -> Sequence[Array]:
        # Where even a batch loops in Python, its points count toward compiling.
        if self._batched is not None and not (self._loops and self._worth_compiling):
            self._calls += len(points) * self._loops
            width = max([self._width, *map(np.size, others)])
            with contextlib.suppress(*_NUMERICAL_ERRORS):
                return in_chunks(self._batched, points, width, *others)
        self.expect_calls(_CALLS_WORTH_COMPILING)
        results = [self.one(x, *others) for x in np.array(points, dtype=float, order="C")]
        return [np.array(column) for column in zip(*results, strict=True)]

    @cached_property
    def _single(self) -> Callable[..., Any]:
        return numpy_function([self._x, *self._others], self._outputs)

    @cached_property
    def _batched(self) -> Callable[..., Any] | None:
        if not self._in_numpy:
            return None
        try:
            batch, outputs = batched(self._x, self._outputs)
        except (NotImplementedError, TypeError, ValueError):
            return None
        self._loops = loops_over_batch(outputs)
        return numpy_function([batch, *self._others], outputs) if runs_in_numpy(outputs) else None

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        with pm.Model(model=None):  # shields from an enclosing model's check_bounds=False
            function = compile_pymc(
                [self._x, *self._others], self._outputs, mode="NUMBA", on_unused_input="ignore"
            ).vm.jit_fn

        def first_call(*values: Array) -> Any:
            self.__dict__["_compiled"] = function
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NumbaWarning)
                return function(*values)

        return first_call
