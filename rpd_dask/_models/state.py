"""What an estimator must offer in order to be saved."""

from abc import ABC, abstractmethod
from typing import Any

from sklearn.base import BaseEstimator

from .registry import register

# Numbers, text, arrays, estimators, and lists of those. Its keys are part of the format.
State = dict[str, Any]


class HasState(BaseEstimator, ABC):
    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        register(cls)

    @abstractmethod
    def _state(self) -> State: ...

    @abstractmethod
    def _restore(self, state: State) -> None: ...
