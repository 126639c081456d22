"""Which settings of `PanelQuantileRegressor` go together, and the method that they stand for."""

from typing import Any

import numpy as np

from ..._panel import Panel
from ..._panel import parameters as check
from ..._typing import Floats
from .._sample import Sample
from .base import Method
from .canay import Canay
from .exact import Exact
from .moments import Moments
from .penalised import Penalised, Penalties

METHODS = {"exact": Exact, "canay": Canay, "moments": Moments}
COV_TYPES = ("auto", "cluster", "kernel", "nid", "bootstrap", "driscoll-kraay", None)


def check_settings(model: Any) -> None:
    """Refuse settings that are invalid, alone or together."""
    check.check_choice("effects", model.effects, ("group", "twoway", "none"))
    check.check_choice("method", model.method, tuple(METHODS))
    check.check_choice("cov_type", model.cov_type, COV_TYPES)
    check.check_choice("bias_correction", model.bias_correction, (None, "jackknife"))
    check.check_number("effects_penalty", model.effects_penalty)
    check.check_number("alpha", model.alpha)
    check.check_flag("shared_effects", model.shared_effects)
    if not (model.constraints is None or callable(model.constraints)):
        raise TypeError(
            "constraints must be None, or a function from the slopes to a list of cvxpy "
            f"constraints, such as lambda coef: [coef[0] <= 0]; got {model.constraints!r}."
        )
    if model.quantile_weights is not None:
        check.check_combination(model, "quantile_weights", shared_effects=(True,))
        _shares(model)
    plain = {"method": ("exact",), "bias_correction": (None,)}
    resampled = {"effects": ("group", "twoway"), "cov_type": ("auto", "bootstrap", None)}
    for name in ("effects_penalty", "shared_effects"):
        if getattr(model, name):
            check.check_combination(model, name, **plain, **resampled)
    if model.alpha:
        check.check_combination(model, "alpha", **plain, cov_type=("auto", None))
    if model.constraints is not None:
        check.check_combination(model, "constraints", **plain)
    if model.method == "canay":
        check.check_combination(model, "method", **resampled)
    if model.method == "moments":
        check.check_combination(model, "method", cov_type=tuple(c for c in COV_TYPES if c != "nid"))


def _shares(model: Any) -> Floats:
    count = np.size(model.quantile)
    if model.quantile_weights is None:
        return np.full(count, 1 / count)
    weights = np.atleast_1d(np.asarray(model.quantile_weights, dtype=object))
    if weights.shape != (count,):
        raise ValueError(
            f"quantile_weights must hold one weight for each quantile, which makes {count}; got "
            f"{model.quantile_weights!r}."
        )
    for weight in weights:
        check.check_number("Each of quantile_weights", weight, positive=True)
    return weights.astype(np.float64)


def penalised_method(model: Any, sample: Sample, keep_collinear: bool) -> Penalised:
    """Return the model's objective as stacked rows, whether or not it has penalties."""
    shares = _shares(model) if model.shared_effects else None
    penalties = Penalties(float(model.effects_penalty), float(model.alpha), shares)
    return Penalised(sample, model.quantiles_, model.verbose, penalties, keep_collinear)


def build_method(model: Any, panel: Panel) -> Method:
    """Return the method that fits the model to a panel, constraints aside."""
    sample = Sample(panel, model.effects, model._threads)
    if model.effects_penalty or model.shared_effects or model.alpha:
        return penalised_method(model, sample, keep_collinear=model.alpha > 0)
    return METHODS[model.method](sample, model.quantiles_, model.verbose)
