"""Other packages' times and losses. A peer that is not installed gives None."""

import shutil
import subprocess
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import sparse

from .workloads import TAU, Workload, timed

Outcome = tuple[float, float] | None


def check_loss(residuals: np.ndarray) -> float:
    return float(residuals @ (TAU - (residuals < 0)))


def in_r(job: str, data: Workload) -> Outcome:
    """Run one of the jobs in peers.R."""
    probe = ["Rscript", "-e", "library(quantreg)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "columns"
        np.vstack([data.y, data.groups, data.x.T]).tofile(path)
        command = ["Rscript", Path(__file__).with_suffix(".R"), job, path, *data.x.shape, TAU]
        output = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=True).stdout
    elapsed, loss = map(float, output.split())
    return elapsed, loss


def pinball(data: Workload) -> Outcome:
    if not find_spec("pinball"):
        return None
    from pinball import QuantileRegressor

    elapsed, model = timed(lambda: QuantileRegressor(TAU, method="pfn").fit(data.x, data.y))
    return elapsed, check_loss(data.y - model.predict(data.x))


def pyqreg(data: Workload) -> Outcome:
    if not find_spec("pyqreg"):
        return None
    from pyqreg import QuantReg

    design = np.asfortranarray(np.column_stack([np.ones(len(data.y)), data.x]))
    elapsed, result = timed(lambda: QuantReg(data.y, design).fit(TAU, seed=0))
    return elapsed, check_loss(data.y - design @ result.params)


def _with_dummies(data: Workload) -> sparse.csc_array:
    n = len(data.y)
    dummies = sparse.csc_array((np.ones(n), (np.arange(n), data.groups)))
    return sparse.csc_array(sparse.hstack([data.x, dummies]))


def scikit_learn(data: Workload) -> Outcome:
    from sklearn.linear_model import QuantileRegressor

    design, model = (
        _with_dummies(data),
        QuantileRegressor(quantile=TAU, alpha=0, fit_intercept=False),
    )
    return timed(lambda: model.fit(design, data.y))[0], check_loss(data.y - model.predict(design))


def statsmodels(data: Workload) -> Outcome:
    if not find_spec("statsmodels"):
        return None
    from statsmodels.regression.quantile_regression import QuantReg

    design = _with_dummies(data).toarray()
    elapsed, result = timed(lambda: QuantReg(data.y, design).fit(TAU))
    return elapsed, check_loss(result.resid)
