import math

import numpy as np
import pytest

import fastqn as fq
from tests.reference.failing_models import MODELS

pytestmark = pytest.mark.needs_jit
SERVICE = fq.example("grpc-service")


def stays_flooded(model, rate):
    start = {"occupancy": "full", "orbit_size": 2000, "seed": 1}
    found = fq.trace(model.with_values({"arrival_rate": rate}), 200, points=2, paths=3, **start)
    return found.in_nodes.mean[-1] > 300


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"orbit.max_retrials": 1},
        {"orbit.budget": {"tokens": 50, "refill": 0.5}, "orbit.persistence": 0.5},
    ],
)
def test_a_storm_drains_below_the_recovery_rate_and_not_above(values):
    model = SERVICE.with_values(values)
    found = fq.stability(model, customers=5e6, seed=1)
    assert (found.stable, found.max_arrival_rate) == (True, math.inf)
    assert not stays_flooded(model, 0.9 * found.recovery_rate)
    if "orbit.budget" not in values:
        assert found.verdict == "metastable"
        assert stays_flooded(model, 1.1 * found.recovery_rate)


def test_a_steady_state_from_an_empty_start_warns_of_the_storm():
    def kinds(values):
        found = fq.simulate(SERVICE.with_values(values), customers=2e5, seed=1)
        assert found.loss_probability.mean < 1e-3
        return [warning.kind for warning in found.warnings]

    assert "metastable" in kinds({})
    assert "metastable" not in kinds({"arrival_rate": 200})
    assert "metastable" not in kinds({"orbit.budget": {"tokens": 100, "refill": 0.1}})


def test_endless_retries_of_wasted_work_never_drain():
    found = fq.stability(SERVICE.with_values({"orbit.max_retrials": None}), customers=2e6, seed=1)
    assert (found.verdict, found.max_arrival_rate) == ("unstable", 0)


def test_a_map_and_a_sweep_show_the_metastable_region():
    axes = {"timeout": [0.3, 3], "arrival_rate": [100, 700]}
    wanted = [["stable", "metastable"], ["stable", "stable"]]
    found = fq.stability_map(SERVICE, axes, customers=1e6, seed=1)
    assert found.region().tolist() == wanted
    assert "metastable" in found.plot().get_legend_handles_labels()[1]
    swept = fq.sweep(SERVICE, axes, task="stability", customers=1e6, seed=1)
    assert np.where(swept.status == "ok", "stable", swept.status).tolist() == wanted


@pytest.mark.parametrize("name", ["ABANDONMENT", "constant", "constant queue"])
def test_the_limits_of_an_orbit_that_can_run_away(name):
    model = MODELS[name]
    limit = fq.stability(model).max_arrival_rate
    growth = [
        np.diff(
            fq.trace(
                model.with_values({"arrival_rate": share * limit}),
                2e4,
                points=2,
                orbit_size=3000 * (name != "ABANDONMENT") + 300,
                seed=1,
            ).orbit_size.mean
        )[0]
        for share in (0.95, 1.05)
    ]
    assert growth[0] < 0 < growth[1]
    for method, options in ("decomposition", {}), ("simulation", {"seed": 1, "customers": 4e6}):
        assert fq.stability(model, method, **options).max_arrival_rate == pytest.approx(
            limit, rel=0.06
        )
    for run in fq.simulate, fq.solve, lambda model: fq.solve(model, "exact"):
        with pytest.raises(fq.OverloadError):
            run(model.with_values({"arrival_rate": 1.2 * limit}))


def test_customers_who_give_up_keep_any_load_stable():
    found = fq.stability(MODELS["RETRY_LIMIT"].with_values({"arrival_rate": 1e3}))
    assert (found.verdict, found.basis, found.recovery_rate) == ("stable", "exact", math.inf)


def test_backoff_with_no_cap_can_make_the_mean_delay_infinite():
    model = MODELS["PERSISTENCE"].with_values({"orbit.backoff": 6, "arrival_rate": 3})
    with pytest.raises(fq.ConvergenceError, match="no max_delay"):
        fq.solve(model)
