"""Checks of the settings that estimators and tests share."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from .._typing import Floats


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    """Require one of a few strings, or None if that is among them."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_combination(owner: Any, name: str, **allowed: tuple[Any, ...]) -> None:
    """Require other settings of ``owner`` to have values that go with its setting ``name``."""
    for other, choices in allowed.items():
        value = getattr(owner, other)
        if np.ndim(value) or value not in choices:
            raise ValueError(
                f"{name}={_brief(getattr(owner, name))} cannot be combined with "
                f"{other}={_brief(value)}. Change {name}, or use "
                f"{' or '.join(f'{other}={choice!r}' for choice in choices)}."
            )


def _brief(value: Any) -> str:
    return "..." if callable(value) else repr(value)


def check_flag(name: str, value: Any) -> None:
    """Require a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")


def check_integer(name: str, value: Any, least: int) -> None:
    """Require a whole number no smaller than ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")


def check_number(name: str, value: Any, *, positive: bool = False) -> None:
    """Require a finite number that is not negative."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not 0 <= float(value) < np.inf or (positive and value == 0):
        bound = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} must be a finite number {bound}; got {value!r}.")


def check_range(name: str, value: Any, low: float, high: float = np.inf) -> None:
    """Require a number strictly between two bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ValueError(f"{name} must lie strictly between {low:g} and {high:g}; got {value!r}.")


def check_level(level: Any) -> None:
    """Require a confidence level."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, as 0.95 does; got {level!r}.")


def check_n_jobs(n_jobs: Any) -> None:
    """Require what joblib takes as a number of workers."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")


def check_random_state(random_state: Any) -> None:
    """Require a seed, a generator or None."""
    if not isinstance(random_state, np.random.RandomState | np.random.Generator | None):
        check_integer("random_state", random_state, 0)


def check_quantiles(quantile: Any, name: str = "quantile") -> Floats:
    """Return one quantile or a sequence of them as an array, in the order given."""
    values = np.atleast_1d(np.asarray(quantile, dtype=object))
    if values.ndim != 1 or not len(values) or not all(isinstance(v, Real) for v in values):
        raise TypeError(
            f"{name} must be a number or a non-empty list of numbers; got {quantile!r}."
        )
    quantiles = values.astype(np.float64)
    for value in quantiles:
        if not 0 < value < 1:
            hint = f" For the {value:g}% quantile, pass {value / 100:g}." if 1 < value < 100 else ""
            raise ValueError(f"{name} must lie strictly between 0 and 1; got {value:g}.{hint}")
    ordered = np.sort(quantiles)
    repeated = ordered[1:][np.diff(ordered) < 1e-12]
    if len(repeated):
        raise ValueError(f"{name} lists {repeated[0]:g} more than once: remove the repeated value.")
    return quantiles
