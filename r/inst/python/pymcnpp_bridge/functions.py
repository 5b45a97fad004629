"""An R function, as pymc_npp may call it."""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np


class RError(Exception):
    """An R function failed. R keeps the condition, to signal it again."""


class _Calling:
    __slots__ = ("_call",)
    _call: Callable[[list[Any], dict[str, Any], int | None], Any]

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        """In place of a Generator, R gets a seed for its own random numbers."""
        generators = [each for each in arguments if isinstance(each, np.random.Generator)]
        seed = int(generators[0].integers(2**31 - 1)) if generators else None
        given = [each for each in arguments if not isinstance(each, np.random.Generator)]
        if len(given) == 1 and isinstance(given[0], np.ndarray):
            # A claim answers for each value, and R cannot tell one value from a vector of one.
            answers = np.atleast_1d(self._call([given[0].ravel()], named, seed))
            return answers.reshape(given[0].shape) if answers.size == given[0].size else answers
        return self._call(given, named, seed)

    def __reduce__(self) -> NoReturn:
        raise TypeError("an R function runs only in R's own process, so leave out executor")


class RFunction(_Calling):
    """A checkpoint knows a function by its public attributes, and by the methods of its class.

    So this class has no methods, which a release might change.
    """

    source: str
    reads: str  # a digest of the values that it reads from outside
    __signature__: inspect.Signature


def r_function(
    call: Callable[..., Any], source: str, parameters: Sequence[str], reads: bytes
) -> RFunction:
    function = RFunction()
    function._call, function.source = call, source
    function.reads = hashlib.sha256(reads).hexdigest()
    # find_design looks for a parameter named size.
    sized = [inspect.Parameter("size", inspect.Parameter.KEYWORD_ONLY)]
    function.__signature__ = inspect.Signature(sized if "size" in parameters else [])
    return function
