"""`fit_dask` on Parquet files several times larger than the workers' memory."""

import tempfile
import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from studies.harness import Table

from skquantpanel import MDQuantile
from skquantpanel.distributed import fit_dask

from .workloads import TAU, seconds, workload

N_FILES, GROUPS_A_FILE, N_PERIODS, WORKER_BYTES = 400, 250, 1000, 800e6


def _write(folder: Path, straddle: bool) -> int:
    """Write the files, and return their size in memory. With ``straddle``, joins cut groups."""
    size, carried = 0, None
    for j in range(N_FILES):
        data = workload(GROUPS_A_FILE, N_PERIODS, seed=j)
        frame = pd.DataFrame(data.x, columns=list("abcde"))
        frame = frame.assign(g=data.groups + j * GROUPS_A_FILE, t=data.time, y=data.y)
        size += int(frame.memory_usage().sum())
        cut = len(frame) - (N_PERIODS // 2 if straddle and j < N_FILES - 1 else 0)
        pd.concat([carried, frame[:cut]]).to_parquet(
            folder / f"{j:04}.parquet", index=False, use_dictionary=False
        )
        carried = frame[cut:]
    return size


def run() -> Iterator[Table]:
    if not find_spec("distributed"):
        return
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    rows, slopes = [], []
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": WORKER_BYTES}
    for straddle in (False, True):
        with (
            tempfile.TemporaryDirectory() as folder,
            LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster,
            Client(cluster),
        ):
            size, start = _write(Path(folder), straddle), time.perf_counter()
            model = MDQuantile(quantile=TAU, group_col="g", time_col="t")
            slopes.append(fit_dask(model, dd.read_parquet(folder), "y").coef_)
            layout = "A group split at every join" if straddle else "Whole groups in each file"
            rows.append(
                [
                    layout,
                    f"{model.n_samples_:,}",
                    f"{size / 1e9:.1f} GB",
                    seconds(time.perf_counter() - start),
                ]
            )
    np.testing.assert_allclose(*slopes, rtol=1e-12)
    title = f"`fit_dask` on {N_FILES} files, with two workers of {WORKER_BYTES / 1e9:g} GB each."
    yield title, ["Layout", "Rows", "Size in memory", "Time"], rows
