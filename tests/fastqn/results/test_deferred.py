import pickle
from functools import partial

import numpy as np
import pytest

import fastqn as fq
from fastqn._engines.steady_flows import SteadyFlows, measures_of
from fastqn._results.auto import fields_for
from fastqn._results.deferred import Deferred
from fastqn._results.network import Solution

CALLS = []


def _counted(value):
    CALLS.append(value)
    return value


@pytest.fixture
def pair():
    """A solution with losses and an orbit, and the same with a deferred `delivered_time`."""
    CALLS.clear()
    model = fq.Network(
        nodes=[fq.Node(buffer=1, service_rates=[1.0])],
        classes=[fq.CustomerClass(name="all", arrival_rate=0.7)],
        orbit=fq.Orbit(rate=0.5, persistence=0.8),
    )
    plain = fq.solve(model)
    delivered = Deferred(partial(_counted, plain.delivered_time * plain.throughput))
    blocked = plain.nodes.offered_rate * plain.nodes.blocking
    number = plain.queues.mean_number
    flows = SteadyFlows(blocked, number, number, plain.orbit_size, delivered)
    return plain, plain._with(**measures_of(model, flows))


def test_copies_and_other_measures_leave_a_deferred_value_alone(pair):
    plain, later = pair
    copies = [
        later._with(method="other"),
        Solution(**fields_for(Solution, later)),
        pickle.loads(pickle.dumps(later)),
    ]
    for each in copies:
        for path in "sojourn_time", "classes.throughput", "classes.all.sojourn_time":
            assert each[path] == pytest.approx(plain[path])
        with pytest.raises(fq.InputError, match="delivered_time"):
            each["delivery_time"]
        assert not hasattr(each, "nothing")
    assert not CALLS
    for each in later, *copies:
        for path in "delivered_time", "classes.delivered_time", "waiting_time":
            assert each[path] == pytest.approx(plain[path])
    # The pickled copy computes its own.
    assert len(CALLS) == 2
    assert not later.classes.delivered_time.flags.writeable


def test_tables_read_the_delivered_time_but_not_a_costly_wait(pair):
    plain, later = pair
    assert later.to_dict()["waiting_time"] == pytest.approx(plain.waiting_time)
    CALLS.clear()
    later = plain._with(waiting_time=Deferred(partial(_counted, 2.5)))
    assert "waiting_time" not in later.to_dict()
    assert "waiting_time" not in [*later._columns()["measure"], *repr(later).split()]
    assert not CALLS
    assert later.waiting_time == later.to_dict()["waiting_time"] == 2.5
    assert np.array_equal(CALLS, [2.5])
