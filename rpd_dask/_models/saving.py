"""Estimators as Zarr stores: arrays and JSON, never a pickle."""

from __future__ import annotations

import uuid
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._errors import StoreError
from .._io.location import Location, PathLike
from .._io.stores import create_store, open_store, require_free, seal
from .._io.workspace import Workspace
from .display import ShowsFit
from .encoding import Decoder, Encoder
from .state import HasState


class Saveable(ShowsFit, HasState):
    def save(self, path: PathLike | Location) -> None:
        """Write the fitted estimator to a Zarr store, for :func:`load_model`.

        Parameters
        ----------
        path : path or URL
            A new place, or an earlier model to replace.
        """
        check_is_fitted(self)
        target = Location.of(path)
        require_free(target, "model")
        with Workspace.beside(target) as work:
            write_model(self, work.draft(target.name), uuid.uuid4().hex)
            work.publish({target.name: "replace"})


def require_saveable(estimator: BaseEstimator) -> None:
    """Refuse before a long fit whatever its parameters already rule out."""
    Encoder().encode(estimator, fitted=False)


def write_model(estimator: BaseEstimator, draft: Location, fingerprint: str) -> None:
    """Scores carry the fingerprint of their model, so that a change of model is noticed."""
    encoder = Encoder()
    description = encoder.encode(estimator, fitted=True)
    create_store(encoder.dataset(), draft, "Saving the model", local=encoder.defers)
    seal(draft, "model", {"model": description, "fingerprint": fingerprint})


def load_model(path: PathLike | Location) -> Any:
    """Load an estimator that ``save`` or a command wrote. No code in the store is run.

    Parameters
    ----------
    path : path or URL
        The store. If it holds a class of your own, define or import that class first.

    Returns
    -------
    estimator
        Fitted, and of the class that was saved.

    Examples
    --------
    >>> import tempfile, rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D1", n=100, m=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rpd.OutlierDetector().fit(curves).save(f"{folder}/model.zarr")
    ...     detector = rpd.load_model(f"{folder}/model.zarr")
    >>> int((detector.predict(curves) == -1).sum())
    2
    """
    return open_model(path, defer=False)


def open_model(path: PathLike | Location, *, defer: bool = True) -> Any:
    """With ``defer``, groups are read as they are used, so the store must stay as it is."""
    dataset = open_store(path, "model")
    decoder = Decoder(dataset.variables, defer)
    try:
        return decoder.decode(dataset.attrs["model"])
    except (KeyError, TypeError, ValueError) as error:
        raise StoreError(
            f"The model is damaged, or from a newer release of rpd-dask: {error!r}."
        ) from None
