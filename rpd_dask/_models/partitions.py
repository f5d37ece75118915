"""Scoring a Dask DataFrame with no computing at all, not even of its length."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .._chunked.blocks import shared
from .._io.objects import is_dask_frame

Method = TypeVar("Method", bound=Callable[..., Any])


def _call(part: object, estimator: Any, method: str) -> object:
    return getattr(estimator, method)(part)


def by_partition(method: Method) -> Method:
    """For a method that scores each curve on its own, unless the model looks at nearby days."""

    @functools.wraps(method)
    def scoring(self: Any, X: Any, *args: object, **keywords: object) -> object:
        is_own = getattr(type(self), method.__name__).__module__ == method.__module__
        alone = not args and all(value is None for value in keywords.values())
        if not (is_dask_frame(X) and is_own and alone):
            return method(self, X, *args, **keywords)
        meta = method(self, X._meta)  # Also refuses a wrong grid at once.
        if self._context_days():
            return method(self, X)
        return X.map_partitions(
            _call, shared(self), method.__name__, meta=meta, enforce_metadata=False
        )

    return cast("Method", scoring)
