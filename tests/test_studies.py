"""Sweeps and multiple starts, on any executor."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import parking, scalar

import pmp_check
import transcribe
from pmp_check.studies.sweeps import convergence
from transcribe.parallel import each, processes

PERIODS = [4, 1, 0.5, 0.1, 0.05]


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        distributed = pytest.importorskip("distributed")
        cluster = distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        )
        with cluster, distributed.Client(cluster) as client:
            yield client.get_executor()
    else:
        with ThreadPoolExecutor(3) if request.param == "threads" else processes(2) as pool:
            yield pool


def test_parking_converges_with_order_two():
    result = pmp_check.sweep(parking(2, 4), PERIODS)
    assert [row.verdict for row in result.rows] == ["no_solution", *["extremal"] * 4]
    assert result.rows[0].cost is None and "cannot be reached" in str(result)
    assert result.limit == pytest.approx(0.75, abs=1e-7) and result.order == pytest.approx(
        2, abs=0.02
    )
    assert result.rows[1].loss == pytest.approx(0.05, abs=1e-7)


def test_the_loss_of_a_maximum_is_positive():
    problem = scalar(running_cost=lambda t, q, u: 1 - (u[0] - t) ** 2, maximize=True)
    result = pmp_check.sweep(problem, [0.5, 0.25, 0.125])
    assert result.limit == pytest.approx(1) and result.rows[0].loss == pytest.approx(0.25 / 12)


@pytest.mark.parametrize(
    ("costs", "limit", "order"),
    [
        (lambda t: 3 + t, 3, 1),
        (lambda t: 3 + t**1.5, 3, 1.5),
        (lambda t: 3 + 0 * t, 3, None),
        (lambda t: 3 + np.array([2, 1, 3, 4]), None, None),
        (lambda t: 3 + np.array([1, 2, 4.8, 5]), None, None),
        (lambda t: np.log(t), None, None),
    ],
)
def test_a_limit_is_given_only_where_the_data_support_it(costs, limit, order):
    periods = np.array([0.1, 0.2, 0.4, 0.8])
    found = convergence(periods, costs(periods))
    assert found[:2] == pytest.approx((limit, order), abs=1e-4)
    assert order or "no order" in found.note or "No limit" in found.note


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_results_do_not_depend_on_the_workers(executor):
    assert pmp_check.sweep(parking(2, 4), PERIODS, executor=executor) == pmp_check.sweep(
        parking(2, 4), PERIODS
    )
    problem = transcribe.load_problem("saddle")
    here, there = (transcribe.local_optima(problem, starts=6, executor=e) for e in (None, executor))
    assert len(here) == 3 and all(
        (a.controls == b.controls).all() for a, b in zip(here, there, strict=True)
    )


def test_one_failure_loses_no_other_result():
    calls = []
    with ThreadPoolExecutor(2) as pool:
        results = each(lambda x: 1 / x, [1, 0, 4], pool, lambda *counts: calls.append(counts))
    assert results[::2] == [1, 0.25] and isinstance(results[1], ZeroDivisionError)
    assert calls == [(0, 3), (1, 3), (2, 3), (3, 3)]
