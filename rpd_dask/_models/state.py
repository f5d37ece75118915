"""What an estimator must offer in order to be saved."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from sklearn.base import BaseEstimator

# Numbers, text, arrays, estimators, and lists of those. Its keys are part of the format.
State = dict[str, Any]


class HasState(BaseEstimator, ABC):
    _DEFERRABLE: ClassVar[tuple[str, ...]] = ()  # The keys whose arrays may be ``Deferred``.

    @abstractmethod
    def _state(self) -> State: ...

    @abstractmethod
    def _restore(self, state: State) -> None: ...
