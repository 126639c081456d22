"""Checks of scalar arguments shared by the simulators."""

import math
from numbers import Integral, Real
from typing import Any


def check_count(value: Any, name: str) -> None:
    """Require a positive whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number; got {value!r}.")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1; got {value}.")


def check_number(
    value: Any, name: str, low: float, high: float = math.inf, *, include_low: bool = False
) -> None:
    """Require a number above ``low`` (or equal to it, with ``include_low``) and below ``high``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}.")
    if not (low < float(value) < high or (include_low and value == low)):
        interval = f"{'[' if include_low else '('}{low:g}, {high:g})"
        raise ValueError(f"{name} must lie in {interval}; got {value}.")
