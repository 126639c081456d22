"""Our whole fit, with validation and standard errors, against peers on the same data."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from studies.harness import Table

from skquantpanel import CompositeQuantileRegressor, MDQuantile, PanelQuantileRegressor

from . import peers
from .workloads import TAU, Workload, seconds, timed, workload

SFN = {"R `rq.fit.sfn`": partial(peers.in_r, "sfn")}
POOLED = {
    "R `pfn`": partial(peers.in_r, "pfn"),
    "pinball-qr `pfn`": peers.pinball,
    "pyqreg2": peers.pyqreg,
}
UNEVEN = np.maximum(100_000 // np.arange(1, 5001), 2)


def _jobs() -> Iterator[tuple[str, Workload, Any, dict[str, Any]]]:
    fixed = PanelQuantileRegressor(quantile=TAU)
    large = workload(20_000, 50)
    yield "Fixed effects, 20,000 × 50", large, fixed, SFN
    yield (
        "Pooled, 1,000,000 rows",
        large,
        PanelQuantileRegressor(quantile=TAU, effects="none"),
        POOLED,
    )
    published = MDQuantile(quantile=TAU, weighting="kernel", bias_correction=None, slopes="group")
    yield (
        "Per-group fits, 2,000 × 50",
        workload(2000, 50),
        published,
        {"R `rq` and `summary`": partial(peers.in_r, "loop")},
    )
    yield (
        "Composite, 25 × 672",
        workload(25, 672),
        CompositeQuantileRegressor(),
        {"R `rq.fit.fnb`": partial(peers.in_r, "composite")},
    )
    yield (
        "Fixed effects, 200 × 50",
        workload(200, 50),
        fixed,
        {"scikit-learn": peers.scikit_learn, "statsmodels": peers.statsmodels},
    )
    yield "50 features, 2,000 × 50", workload(2000, 50, 50), fixed, SFN
    yield "Long groups, 4 × 250,000", workload(4, 250_000), fixed, SFN
    yield "5,000 groups of 20 to 100,000 rows", workload(5000, UNEVEN), fixed, SFN


def run() -> Iterator[Table]:
    rows = []
    for name, data, model, rivals in _jobs():
        one, every = (timed(partial(data.fit, model.set_params(n_jobs=n)))[0] for n in (1, -1))
        loss = np.sum(model.loss_)
        if isinstance(model, MDQuantile):
            loss = peers.check_loss(data.y - model.predict(data.x, data.groups))
        for peer, measure in rivals.items():
            if (outcome := measure(data)) is None:
                rows.append([name, peer, "not installed", seconds(every), "", "", ""])
                continue
            elapsed, excess = outcome[0], outcome[1] / loss - 1
            if not -1e-10 < excess < 1e-4:
                raise SystemExit(f"{name}: {peer} has loss {outcome[1]}, and we have {loss}.")
            ratios = (
                f"{elapsed / ours:,.{0 if elapsed > 10 * ours else 1}f}" for ours in (every, one)
            )
            rows.append(
                [name, peer, seconds(elapsed), seconds(every), *ratios, f"{abs(excess):.0e}"]
            )
    header = ["Job", "Peer", "Peer's time", "Ours", "Ratio", "On one thread", "Peer's excess loss"]
    yield "Times against peers.", header, rows

    rows = []
    for size in ((200, 50), (20_000, 50)):
        data = workload(*size)
        settings: list[dict[str, Any]] = [
            {},
            {"quantile": np.arange(1, 20) / 20},
            {"cov_type": "bootstrap"},
        ]
        single, path, bootstrap = (
            timed(
                partial(data.fit, PanelQuantileRegressor(**{"quantile": TAU, "n_jobs": -1, **s}))
            )[0]
            for s in settings
        )
        rows.append(
            [
                "{:,} × {}".format(*size),
                seconds(single),
                f"{path / 19 / single:.2f}",
                f"{bootstrap / 199 / single:.2f}",
            ]
        )
    header = ["Panel", "One fit", "Each of 19 quantiles", "Each of 199 bootstrap draws"]
    yield "Repeated fits, as shares of one fit.", header, rows
