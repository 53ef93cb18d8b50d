import pytest

import fastqn as fq


def test_every_path_that_a_table_writes_reads_back_its_value(cases):
    solved = fq.solve(fq.load(cases / "classes-loss.toml"))
    table = solved.to_pandas()
    assert table["measure"].str.startswith("class_nodes.1.1.").any()
    assert [solved[path] for path in table["measure"]] == list(table["value"])


def test_a_path_picks_a_binned_count_by_its_value():
    model = fq.RetrialQueue(arrival_rate=0.5, service_rate=1, retrial_rate=2e-4, policy="classical")
    found = fq.simulate(model, tails=True, seed=1)
    row = found.orbit.count.tolist().index(2500)
    assert row < 2500
    assert found["orbit.2500.probability"].mean == found.orbit.probability.mean[row] > 0
    with pytest.raises(fq.InputError, match="no row has the count 2501"):
        found["orbit.2501.probability"]
