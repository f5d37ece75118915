"""The hooks by which a depth or a detector implements ``Model``."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from .._chunked.blocks import Array, is_lazy, rows_at
from .._chunked.deferred import Shelf
from .._chunked.execute import compute
from .._chunked.resources import memory_budget
from .._curves.conversion import stated
from .._curves.curves import Curves, CurvesLike, Labels
from .._curves.grid import Grid
from .._errors import InputError
from .parts import ON_DEPTH, Explanation, FenceScale, ReferenceGroups, Threshold
from .registry import is_built_in

DirectionPools = dict[int, np.ndarray]  # By seed.
_BYTES_A_GROUP = 30_000  # A quarter of its model.


class Scorer(ABC):
    """Three hooks are required. ``Model`` says what each is for.

    One that wraps others lists them in ``_inner``, and then answers as they do by default.
    """

    _FLAGS: ClassVar[bool] = False
    _thresholds: Sequence[Threshold] = ()

    @abstractmethod
    def _prepare(self, X: CurvesLike) -> Curves: ...

    @abstractmethod
    def _learn(self, curves: Curves, groups: Labels | None, *, score: bool) -> Array | None: ...

    @abstractmethod
    def _score(self, curves: Curves, groups: Labels | None) -> Array: ...

    def _own_dim(self) -> Hashable | None:
        """A number counts only if we took it: a user's class may mean something else by ``dim``."""
        dim = getattr(self, "dim", None)
        return dim if isinstance(dim, str) or is_built_in(type(self).__init__) else None

    def _fitted_grid(self) -> Grid | None:
        return first._fitted_grid() if (first := self._first()) else None

    def _prepare_query(self, X: CurvesLike) -> Curves:
        return self._prepare(stated(X, onto=self._fitted_grid()))

    def _inner(self) -> Iterator["Scorer"]:
        yield from ()

    def _first(self) -> "Scorer | None":
        return next(self._inner(), None)

    def _innermost(self) -> "Scorer":
        return first._innermost() if (first := self._first()) else self

    def _estimator(self) -> object:
        return self

    def _transformed(self, curves: Curves) -> Curves:
        return first._transformed(curves) if (first := self._first()) else curves

    def _check_reference(self, curves: Curves) -> None:
        return None

    def _check_query(self, curves: Curves) -> None:
        if first := self._first():
            first._check_query(curves)

    def _refuses_gaps(self) -> bool:
        return first._refuses_gaps() if (first := self._first()) else False

    def _tolerate_gaps(self) -> None:
        for inner in self._inner():
            inner._tolerate_gaps()

    def _groups(self) -> ReferenceGroups:
        return first._groups() if (first := self._first()) else ReferenceGroups()

    def _fence_scale(self) -> FenceScale:
        return first._fence_scale() if (first := self._first()) else ON_DEPTH

    def _calibrate(self, curves: Curves, scores: Array, groups: Labels | None) -> Array:
        raise InputError(f"{type(self).__name__} is not a detector, so it has no threshold.")

    def _reference_sizes(self) -> list[int]:
        return []

    def _context_days(self) -> int:
        return 0

    def _context(self, curves: Curves, wanted: np.ndarray) -> np.ndarray:
        return wanted

    def _score_some(self, curves: Curves, groups: Labels | None, wanted: np.ndarray) -> Array:
        return self._score(curves, groups)[wanted]

    def _view_names(self) -> tuple[str, ...]:
        return ()

    def _explains(self) -> bool:
        return first._explains() if (first := self._first()) else False

    def _explain(self, curves: Curves, groups: Labels | None) -> Explanation:
        return next(self._inner())._explain(curves, groups)

    def _explain_some(
        self, curves: Curves, groups: Labels | None, wanted: np.ndarray
    ) -> Explanation:
        known, subset = self._groups(), curves.subset(wanted)
        labels = known.labels(curves, groups)[wanted] if known.named else None
        # A few curves come to the model, which may be far larger than they are.
        room = max(memory_budget() // 16, _BYTES_A_GROUP * len(known))
        if is_lazy(subset.values) and subset.values.nbytes <= room:
            values, labels = compute("Reading curves", subset.values, labels)
            subset = Curves.bare(values, curves.grid)
        return self._explain(subset, labels)

    def _outlyingness(self, curves: Curves, groups: Labels | None) -> Array:
        return next(self._inner())._outlyingness(curves, groups)

    def _without_self(self, depths: np.ndarray, own: np.ndarray) -> np.ndarray:
        return first._without_self(depths, own) if (first := self._first()) else depths

    def _held_out(self, scores: np.ndarray, n: int) -> np.ndarray | None:
        return first._held_out(scores, n) if (first := self._first()) else None

    def _maximiser(self, curves: Curves, depths: np.ndarray) -> np.ndarray:
        return rows_at(curves.values, [int(np.nanargmax(depths))])[0]

    def _adopt(self, other: Any) -> None:
        if first := self._first():
            first._adopt(other._first())

    def _skip(self, reasons: Mapping[Hashable, str]) -> None:
        if first := self._first():
            first._skip(reasons)

    def _forget(self, groups: Collection[Hashable], id_keys: np.ndarray) -> None:
        for inner in self._inner():
            inner._forget(groups, id_keys)

    def _share(self, pools: DirectionPools) -> None:
        for inner in self._inner():
            inner._share(pools)

    def _shelve(self, shelf: Shelf) -> None:
        for inner in self._inner():
            inner._shelve(shelf)
