import numpy as np
import pytest

import fastqn as fq
from tests.reference.routing import named_network


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("arrival_rate,nodes.buffer\n1.5,4\n2,6\n", "utf-8"),
        ("My runs;\r\n\r\nArrival Rate; Nodes.Buffer;\r\n1,5;4;\r\n2;6;\r\n", "utf-16"),
        (",arrival_rate,nodes.buffer\n0,1.5,4\n1,2.0,6\n", "utf-8-sig"),
    ],
)
def test_points_from_a_csv_file(symmetric, tmp_path, text, encoding):
    (tmp_path / "points.csv").write_text(text, encoding, newline="")
    found = fq.sweep(symmetric, tmp_path / "points.csv").axes
    assert {k: v.tolist() for k, v in found.items()} == {
        "arrival_rate": [1.5, 2],
        "nodes.buffer": [4, 6],
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,4\n2,6\n", "needs a header"),
        ("arrival_rate,nodes.buffer\n1,5,4\n", "line 2: has 3 cells"),
        ("arrival_rate,nodes.buffer\n1,\n", "line 2: nodes.buffer is empty"),
        ("arrival_rate;nodes.buffer\n2;1.000\n", "thousands or decimals"),
        ("arrival_rate;orbit.rate\n0,5;1.200\n", "thousands or decimals"),
        ('arrival_rate,nodes.buffer\n1,"1,000"\n', "thousands or decimals"),
        ("arrival_rate,Arrival rate\n1,2\n", "each column once"),
        ("arrival_rate\n", "holds no points"),
    ],
)
def test_bad_points(symmetric, tmp_path, text, message):
    (tmp_path / "points.csv").write_text(text)
    with pytest.raises(fq.InputError, match=message):
        fq.sweep(symmetric, tmp_path / "points.csv")


def test_points_and_a_sweeps_measures_go_by_name(tmp_path):
    (points := tmp_path / "points.csv").write_text("Nodes.DB.Buffer\n1\n4\n")
    found = fq.sweep(named_network(), points)
    truth = [fq.solve(named_network().with_values({"nodes.db.buffer": size})) for size in (1, 4)]
    np.testing.assert_allclose(found["nodes.db.blocking"], [t.nodes.blocking[2] for t in truth])
    points.write_text("arrival_rate\n1\n-1\n2\n")
    with pytest.raises(fq.InputError, match=r"points\.csv: line 3: arrival_rate must be"):
        fq.sweep(named_network(), points)
