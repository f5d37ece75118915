"""A fitted estimator shows what it learned."""

import html
from collections.abc import Callable
from typing import Any

from sklearn.base import BaseEstimator


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"


class ShowsFit(BaseEstimator):
    def _learned(self) -> list[str]:
        """A few phrases. Subclasses add theirs."""
        return []

    def _fit_in_words(self) -> str:
        is_fitted = getattr(self, "__sklearn_is_fitted__", bool)()
        return f"Fitted: {'; '.join(self._learned())}" if is_fitted and self._learned() else ""

    def __repr__(self, *args: Any, **keywords: Any) -> str:
        """The addition is a comment, so that the text still makes the estimator."""
        call, words = super().__repr__(*args, **keywords), self._fit_in_words()
        return f"{call}\n# {words}" if words else call

    def _with_fit(self, page: str) -> str:
        words = self._fit_in_words()
        return f"{page}<p><small>{html.escape(words)}</small></p>" if words else page

    @property
    def _repr_html_(self) -> Callable[[], str]:
        draw = super()._repr_html_
        return lambda: self._with_fit(draw())

    def _repr_mimebundle_(self, **keywords: Any) -> dict[str, str]:
        shown = super()._repr_mimebundle_(**keywords)
        return {kind: self._with_fit(x) if kind == "text/html" else x for kind, x in shown.items()}
