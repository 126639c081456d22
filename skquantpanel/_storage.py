"""The format of pickled estimators."""

from typing import Any

from sklearn.base import BaseEstimator

#: The version of a pickled estimator's state. Raise it, and migrate in ``__setstate__``, whenever
#: a parameter or a stored attribute is added, or changes its name or meaning.
FORMAT_VERSION = 1


class Versioned(BaseEstimator):
    """An estimator whose pickles say which format they are in."""

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version", None)
        if version != FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, and this release of "
                f"skquantpanel reads formats up to {FORMAT_VERSION}. Upgrade skquantpanel."
            )
        super().__setstate__(state)
