"""Fits on a cluster of two worker processes on loopback equal those in memory."""

import os

import dask.dataframe as dd
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import skquantpanel as sqp
from skquantpanel.distributed import fit_dask
from skquantpanel.exceptions import DroppedGroupsWarning, SimilarIdsWarning
from tests.helpers import IDS, panel

X, Y = panel(24)
ROWS = X.assign(y=Y)


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as connected:
        yield connected


def assert_equals_memory(model, rows, frame, weight=None):
    expected = clone(model).fit(
        rows.drop(columns=["y", weight], errors="ignore"), rows.y, sample_weight=rows.get(weight)
    )
    assert fit_dask(model, frame, "y", sample_weight=weight) is model
    assert list(model.groups_) == list(expected.groups_)
    assert list(model.feature_names_in_) == list(expected.feature_names_in_)
    for name in (
        "coef_",
        "cov_",
        "intercept_",
        "group_effects_",
        "group_coef_",
        "loss_",
        "n_samples_",
    ):
        assert_allclose(getattr(model, name), getattr(expected, name), rtol=1e-9, err_msg=name)
    return expected


@pytest.mark.parametrize("layout", ["whole groups", "straddling", "scattered"])
def test_parquet_folder(client, tmp_path, layout):
    rows = ROWS.assign(g="firm " + ROWS.g.astype(str))
    rows = rows.sample(frac=1, random_state=0) if layout == "scattered" else rows
    for j, part in enumerate(
        np.array_split(np.arange(len(rows)), 4 if layout == "whole groups" else 5)
    ):
        rows.iloc[part].to_parquet(tmp_path / f"part{j}.parquet", index=False)
    model = sqp.MDQuantile(**IDS, quantile=[0.3, 0.6])
    expected = assert_equals_memory(model, rows, dd.read_parquet(tmp_path))
    for target in ("quantile", "mean"):
        assert_allclose(
            *(
                sqp.delta_test(m, target=target, method="asymptotic").statistic
                for m in (model, expected)
            )
        )
    with pytest.raises(ValueError, match="needs the training rows"):
        sqp.qf_test(model)


def test_row_order_is_time_order_through_a_shuffle(client):
    rows = (
        ROWS.sort_values(["t", "g"])
        .drop(columns="t")
        .reset_index(drop=True)
        .astype({"g": "category"})
    )
    assert_equals_memory(sqp.MDQuantile(group_col=0, cov_type="hac"), rows, dd.from_pandas(rows, 5))


def test_weights_missing_rows_and_ids_in_the_index(client):
    rows = ROWS.assign(w=1 + ROWS.b, y=ROWS.y.mask(ROWS.g < 7)).set_index("g")
    model = sqp.MDQuantile(**IDS, missing="drop", method="melly-pons")
    assert_equals_memory(model, rows, dd.from_pandas(rows, 5, sort=False), "w")


def test_warnings_and_errors_reach_the_caller(client):
    rows = ROWS.assign(g=ROWS.g.astype(str).mask(ROWS.index == 0, "0 "))
    with pytest.warns(SimilarIdsWarning), pytest.warns(DroppedGroupsWarning, match="'0 '"):
        fit_dask(sqp.MDQuantile(**IDS), dd.from_pandas(rows, 4), "y")
    frame, model = (
        dd.from_pandas(ROWS.assign(a=ROWS.a.mask(ROWS.index == 9)), 4),
        sqp.MDQuantile(**IDS),
    )
    with pytest.raises(ValueError, match="missing values.*column 'a'"):
        fit_dask(model, frame, "y")
    assert not hasattr(model, "coef_")
    with pytest.raises(ValueError, match="target must name"):
        fit_dask(model, frame, "z")
    with pytest.raises(TypeError, match="takes an MDQuantile"):
        fit_dask(sqp.PanelQuantileRegressor(**IDS), frame, "y")


def test_resampling_on_the_dask_backend(client):
    model = sqp.PanelQuantileRegressor(**IDS, cov_type="bootstrap", n_resamples=16, n_jobs=-1)
    local = clone(model).fit(X, Y)
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    with joblib.parallel_config(backend="dask"):
        model.fit(X, Y)
        pvalue = sqp.swamy_test(model, n_jobs=-1).pvalue
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before
    assert_array_equal(model.cov_, local.cov_)
    assert pvalue == sqp.swamy_test(local).pvalue


def test_a_worker_lost_in_the_middle_of_the_fit(client, tmp_path):
    marker = tmp_path / "lost"

    def arm():
        fit_groups = sqp.MDQuantile._fit_groups

        def fail_once(self, rows):
            if not marker.exists():
                marker.touch()
                os._exit(1)
            return fit_groups(self, rows)

        sqp.MDQuantile._fit_groups = fail_once

    client.run(arm)
    rows = ROWS.sample(frac=1, random_state=1).reset_index(drop=True)
    assert_equals_memory(sqp.MDQuantile(**IDS), rows, dd.from_pandas(rows, 6))
    assert marker.exists()
