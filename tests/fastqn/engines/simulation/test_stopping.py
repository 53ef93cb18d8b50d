import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import fastqn as fq
from fastqn import _progress
from fastqn._engines import catalog
from tests.reference.coverage import classical_queue, coverage, small_network
from tests.reference.truths import without_engines


@pytest.mark.needs_jit
@pytest.mark.parametrize(
    "setting",
    [
        lambda: classical_queue(0.3, customers=20_000),
        lambda: classical_queue(0.9, customers=50_000),
        lambda: small_network(0.6, {"orbit": None}, customers=20_000),
    ],
)
def test_intervals_hold_the_truth_nineteen_times_in_twenty(setting):
    model, truth, options = setting()
    # Three standard deviations of a share of 95% in 200 seeds.
    share = coverage(model, truth, range(200), **options)["sojourn_time"][0]
    assert share == pytest.approx(0.95, abs=0.046)


@pytest.mark.needs_jit
def test_stopping_by_time(symmetric):
    found = fq.simulate(symmetric, duration=500_000, seed=1)
    assert 500_000 <= found.duration < 530_000
    assert found.customers == pytest.approx(3.6 * found.duration, rel=0.01)


@pytest.mark.needs_jit
@pytest.mark.parametrize(("measure", "wanted"), [("sojourn_time", 5e-4), ("nodes.blocking", 0.01)])
def test_stopping_at_a_precision(symmetric, measure, wanted):
    found = fq.simulate(symmetric, precision=wanted, precision_of=measure, seed=2)[measure]
    assert 0.2 * wanted < np.max(found.high / found.mean - 1) <= wanted


@pytest.mark.needs_jit
def test_a_precision_beyond_the_budget_says_so(symmetric):
    found = fq.simulate(symmetric, precision=1e-4, customers=500_000, seed=3)
    assert "not the 0.0001 asked for" in found.warnings[0]
    assert found.customers < 550_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"customers": 10, "duration": 1.0}, "give one"),
        ({"precision": 5}, "precision must be a share"),
        ({"precision_of": "throughput"}, "no effect without precision"),
        ({"precision": 0.1, "precision_of": "sojourn"}, 'did you mean "sojourn_time"'),
    ],
)
def test_bad_rules(symmetric, options, message):
    with pytest.raises(fq.InputError, match=message):
        fq.simulate(symmetric, **options)


@pytest.mark.needs_jit
def test_an_orbit_that_grows_steadily_is_an_overload():
    # Flooded, the server idles for a time of mean 1 / (λ + μ0) after each service.
    model = fq.RetrialQueue(arrival_rate=0.8, service_rate=1, retrial_rate=1, service="uniform")
    with (
        without_engines([catalog.ONE_SERVER_LIMIT]),
        pytest.raises(fq.OverloadError, match="grows steadily") as raised,
    ):
        fq.simulate(model._network, seed=1)
    assert raised.value.max_arrival_rate == pytest.approx(1 / (1 + 1 / 1.8), rel=0.01)


@pytest.mark.needs_jit
@pytest.mark.parametrize(
    ("terminal", "mark"), [(True, "\rsimulating [#"), (False, "fastqn: simulating")]
)
def test_progress_goes_to_standard_error(symmetric, monkeypatch, capsys, terminal, mark):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    for name in ("_ON_TERMINAL", "_IN_LOG"):
        monkeypatch.setattr(_progress, name, (0, 0))
    fq.simulate(symmetric, customers=1000, seed=1, progress=False)
    assert capsys.readouterr() == ("", "")
    fq.simulate(symmetric, customers=1000, seed=1)
    out, err = capsys.readouterr()
    assert (out, mark in err, "\r" in err) == ("", True, terminal)


@pytest.mark.needs_jit
@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize("jobs", ["1", "2"])
def test_ctrl_c_ends_a_run_that_would_take_days(cases, jobs):
    script = "import fastqn._progress as p, fastqn._cli.app as a; p._IN_LOG = (0, 9); a.main()"
    options = ["simulate", cases / "symmetric.toml", "--customers", "1e13", "--jobs", jobs]
    with subprocess.Popen([sys.executable, "-c", script, *options], stderr=subprocess.PIPE) as run:
        while b"customers/s" not in run.stderr.readline():
            assert run.poll() is None
        run.send_signal(signal.SIGINT)
        assert b"Traceback" not in run.stderr.read()
    assert run.returncode == 130
