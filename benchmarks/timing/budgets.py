"""Times and memory of the jobs that have no peer."""

import os
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

from studies.harness import Table

import skquantpanel as sqp
from skquantpanel.datasets import make_factor_returns

from .workloads import TAU, seconds, timed, workload

FIRST_FIT = """
import skquantpanel as sqp
from skquantpanel.datasets import load_cigar
df = load_cigar().frame
sqp.PanelQuantileRegressor(group_col="state").fit(df[["state", "log_price", "log_income"]],
df["log_sales"])
"""
LONG_FIT = """
import skquantpanel as sqp
from timing.workloads import workload
model = sqp.PanelQuantileRegressor(n_jobs=-1, **{settings})
workload(100, 50).fit(model)
data = workload(*{size})
print(flush=True)
data.fit(model)
"""
TEN_MILLION = """
import skquantpanel as sqp
from timing.workloads import workload
workload(200_000, 50).fit(sqp.PanelQuantileRegressor(quantile=0.25, n_jobs=-1))
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
HERE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
METHODS: dict[str, dict[str, Any]] = {
    "`effects_penalty=0.5`": {"effects_penalty": 0.5, "cov_type": None},
    "three quantiles with shared, penalised effects": {
        "quantile": [0.25, 0.5, 0.75],
        "shared_effects": True,
        "effects_penalty": 0.5,
        "cov_type": None,
    },
    "`alpha=0.01`": {"alpha": 0.01, "cov_type": None},
    '`method="moments"`': {"method": "moments"},
    '`method="canay"`': {"method": "canay", "cov_type": None},
    '`effects="twoway"`': {"effects": "twoway"},
}


def fixed(**settings: Any) -> sqp.PanelQuantileRegressor:
    return sqp.PanelQuantileRegressor(**{"quantile": TAU, "n_jobs": -1, **settings})


def _times() -> Iterator[tuple[str, Any]]:
    large = workload(20_000, 50)
    for name, settings in METHODS.items():
        yield f"20,000 × 50, {name}", partial(large.fit, fixed(**settings))
    for method in ("galvao-wang", "melly-pons"):
        yield (
            f'20,000 × 50, `MDQuantile(method="{method}")`',
            partial(large.fit, sqp.MDQuantile(quantile=TAU, method=method, n_jobs=-1)),
        )
    yield "Two-way effects, 5,000 × 500", partial(workload(5000, 500).fit, fixed(effects="twoway"))
    yield (
        "Correlated effects, 100,000 × 5",
        partial(workload(100_000, 5).fit, sqp.CorrelatedRandomEffectsQR(n_jobs=-1)),
    )
    for n_assets, n_periods in ((25, 672), (5000, 240)):
        data = make_factor_returns(n_assets, n_periods, n_factors=5, errors="t")
        yield (
            f"Composite, {n_assets:,} assets × {n_periods} months",
            partial(sqp.CompositeQuantileRegressor(n_jobs=-1).fit, data.factors, data.returns),
        )
    for name, panel in (("300 × 40, 3 features", workload(300, 40, 3)), ("20,000 × 50", large)):
        yield f"`swamy_test`, {name}", partial(sqp.swamy_test, panel.fit(fixed()), n_jobs=-1)


def _python(code: str, **environment: str) -> bytes:
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, cwd=HERE, env={**os.environ, **environment}, stdout=subprocess.PIPE, check=True
    ).stdout


def _interrupt(size: tuple[int, int], settings: dict[str, Any], delay: float) -> float:
    """Return how long a fit takes to stop after Ctrl-C."""
    command = [sys.executable, "-c", LONG_FIT.format(size=size, settings=settings)]
    heed = partial(signal.signal, signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(
        command, cwd=HERE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, preexec_fn=heed
    ) as child:
        child.stdout.readline()
        time.sleep(delay)
        start = time.perf_counter()
        child.send_signal(signal.SIGINT)
        if b"KeyboardInterrupt" not in child.communicate()[1]:
            raise SystemExit("The fit ended before it could be interrupted.")
    return time.perf_counter() - start


def start_up() -> list[list[str]]:
    """Time whole processes, beginning with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        process = partial(_python, NUMBA_CACHE_DIR=cache, PYTHONDONTWRITEBYTECODE="")
        start = time.perf_counter()
        process(FIRST_FIT)
        times = {
            "First fit ever, with import and compilation": time.perf_counter() - start,
            "Import and fit in a later process": timed(partial(process, FIRST_FIT))[0],
            "Of that, importing the dependencies": timed(
                partial(process, "import numba, pandas, sklearn")
            )[0],
        }
    return [[name, seconds(value)] for name, value in times.items()]


def run() -> Iterator[Table]:
    yield (
        "Other fits and tests.",
        ["Job", "Time"],
        [[name, seconds(timed(call)[0])] for name, call in _times()],
    )

    times = [timed(partial(workload(n, 50).fit, fixed()))[0] for n in (2000, 20_000, 200_000)]
    rows = [
        ["Fixed effects on 100,000, 1 million and 10 million rows", " / ".join(map(seconds, times))]
    ]
    data = workload(20_000, 50)
    tracemalloc.start()
    data.fit(fixed())
    rows.append(
        [
            "Peak memory of that fit beyond its inputs",
            f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} bytes a row",
        ]
    )
    tracemalloc.stop()
    rows.append(
        [
            "Whole process at 10 million rows, inputs included",
            f"{int(_python(TEN_MILLION)) * 1024 / 1e9:.2f} GB",
        ]
    )
    rows += start_up()
    long_fits = [((5000, 500), {"effects": "twoway"}), ((40_000, 50), {"cov_type": "bootstrap"})]
    waits = [_interrupt(*job, delay) for job in long_fits for delay in (1, 4)]
    rows.append(["Longest wait after Ctrl-C, in a two-way fit or a bootstrap", seconds(max(waits))])
    yield "Scaling, memory and start-up.", ["Measure", "Result"], rows
