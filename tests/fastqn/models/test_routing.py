import re

import numpy as np
import pytest
from scipy import sparse

import fastqn as fq
from fastqn._models.routing import as_sparse

MATRIX = np.array([[0, 0, 0.25, 0.5], [0, 0, 0.25, 0.5], [0.1, 0.1, 0, 0], [0, 0, 0, 0.3]])
NODES = [
    fq.Node(name=name, count=count, buffer=3, service_rates=[1.0])
    for name, count in (("edge", 2), ("core", 1), ("db, west", 1))
]
EDGES = 'edge-0,core,0.25\n0,3,0.5\nedge-1,2,0.25\n1,"db, west",0.5\n2,0,0.1\n2,1,0.1\n3,3,0.3\n'
PLAIN = "0,0,0.25,0.5\n0,0,0.25,0.5\n0.1,0.1,0,0\n0,0,0,0.3\n"


def matrix_of(routing, nodes=NODES):
    model = fq.Network(nodes=nodes, arrival_rate=1.0, routing=routing)
    return as_sparse(model._flat.routing).toarray()


def plain_nodes(count):
    return [fq.Node(buffer=2, service_rates=[1.0], count=count)]


@pytest.mark.parametrize(
    "routing",
    [
        sparse.csr_array(MATRIX),
        sparse.coo_matrix(MATRIX),
        sparse.dok_array(MATRIX),
        {"edge": {"core": 0.25, "db, west": 0.5}, "core": {"edge": 0.2}, 3: {3: 0.3}},
    ],
)
def test_every_form_of_routing(routing):
    np.testing.assert_array_equal(matrix_of(routing), MATRIX)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "Routing in March\n\n" + PLAIN.replace("\n", ",,\n\n"),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=;\n" + PLAIN.replace(",", ";"),
        PLAIN.replace(",", "\t").replace("0.25", "25%"),
        'edge-0,edge-1,core,"db, west"\n' + PLAIN,
        ",3,2,1,0\ncore,,,0.1,0.1\n3,0.3,,,\nedge-0,0.5,0.25,0,0\nedge-1,0.5,0.25,,\n",
        "from,to,probability\n" + EDGES,
        "Exported routes, v2\n\n From , TO,Probability\n" + EDGES,
        EDGES,
    ],
)
def test_csv_files_beside_the_model(tmp_path, text):
    (tmp_path / "routes.csv").write_text(text, "utf-8-sig", newline="\r\n")
    entries = "".join(
        f'[[nodes]]\nname = "{node.name}"\ncount = {node.count}\nbuffer = 3\nservice_rates = [1]\n'
        for node in NODES
    )
    (tmp_path / "net.toml").write_text(f'arrival_rate = 1\nrouting = "routes.csv"\n{entries}')
    np.testing.assert_array_equal(fq.load(tmp_path / "net.toml").routing.toarray(), MATRIX)


@pytest.mark.parametrize(
    "text",
    [
        "#,1,0\n1,0,0\n0,0.6,0\n",
        "0,1,0.6\nfrom,to,probability\n",
        "# a note, in passing\n# to,from,probability\n1,0,0.6\n",
    ],
)
def test_rows_that_look_like_titles_or_comments_are_read(tmp_path, text):
    (tmp_path / "routes.csv").write_text(text)
    found = matrix_of(tmp_path / "routes.csv", plain_nodes(2))
    np.testing.assert_array_equal(found, [[0, 0.6], [0, 0]])


@pytest.mark.parametrize(
    ("size", "text", "message"),
    [
        (4, "from,to,probability\n0,1,0.5\n0,1,0.2\n", "from node 0 to node 1 twice"),
        (4, "from,to,probability\n0,1,0,5\n", "line 2: has 4 cells"),
        (4, "from,to,probability\n1,4,0.5\n", "there is no node 4"),
        (4, "from,to,probability\n1,2,nan\n", '"nan" is not a number'),
        (2, "0,0.5\n0,40\n", "line 2: 40 is not a probability"),
        (2, "0,0.5\n0\n", "line 2: has 1 cells"),
        (4, PLAIN[:-10], "has 3 rows"),
        (3, "0,0,0.5\n0,1,0.1\n1,0,0.0001\n", "could be a matrix or a list"),
        (2, "", "holds no routes"),
        (4, "from,to,probability\n", "holds no routes"),
        (4, "from,to,probability,note\n0,1,0,6\n", "0,6 may have a decimal comma"),
        (4, "from,to,probability\n#REF!,1,0.6\n", "#REF!"),
        (4, "source,target,p\n0,1,0.6\n", "a header must be from,to,probability"),
        (4, "1,0,0,0,0\n0,0.6,0,0,0\n2,0,0,0,0\n3,0,0,0,0\n", "label the columns too"),
    ],
)
def test_bad_csv_files(tmp_path, size, text, message):
    (tmp_path / "routes.csv").write_text(text)
    with pytest.raises(fq.InputError, match=f"routes.csv: .*{re.escape(message)}"):
        matrix_of(tmp_path / "routes.csv", plain_nodes(size))


@pytest.mark.parametrize(
    ("routing", "message"),
    [
        (sparse.csr_array(-MATRIX), "routing.0.2 must be a probability"),
        (sparse.csr_array(2 * MATRIX), 'routing from node "edge-0" sums to 1.5'),
        (sparse.eye_array(3), "routing is 3 by 3"),
        ({"edge": {"cor": 0.1}}, 'did you mean "core"'),
        ({"edge": {"core": 0.1}, "edge-0": {"core": 0.2}}, "twice"),
        ({"edge": 0.1}, "routing.edge must map"),
        ({"topology": "rng", "exit": 0.5}, 'did you mean "ring"'),
        ({"topology": "ring"}, 'needs the field "exit"'),
        ({"topology": "ring", "exit": 0}, "no way out"),
        ({"topology": "ring", "exit": 0.5, "degree": 2}, 'belongs to the topology "random"'),
        ({"topology": "random", "exit": 0.5, "degree": 4}, "only 3 others"),
        ({"topology": "grid", "exit": 0.5, "rows": 3}, "does not divide"),
        ({"topology": "fat-tree", "exit": 0.5}, "such as 5; found 4"),
    ],
)
def test_bad_routing(routing, message):
    with pytest.raises(fq.InputError, match=re.escape(message)):
        matrix_of(routing)


@pytest.mark.parametrize(("name", "exit"), [("symmetric", 0.5), ("ring", 0.6)])
def test_the_papers_topologies(name, exit):
    built = fq.Topology(topology="complete" if name == "symmetric" else name, exit=exit)
    np.testing.assert_allclose(matrix_of(built, plain_nodes(5)), fq.example(name).routing)


@pytest.mark.parametrize(
    ("fields", "size", "neighbours"),
    [
        ({"topology": "grid"}, 12, {0: [1, 4], 5: [1, 4, 6, 9], 7: [3, 6, 11]}),
        ({"topology": "grid", "rows": 4, "wrap": True}, 12, {0: [1, 2, 3, 9], 4: [1, 3, 5, 7]}),
        ({"topology": "fat-tree"}, 20, {2: [10, 11], 11: [2, 3, 18, 19], 16: [8, 10, 12, 14]}),
    ],
)
def test_neighbours(fields, size, neighbours):
    matrix = matrix_of(fq.Topology(exit=0.2, **fields), plain_nodes(size))
    np.testing.assert_allclose(matrix.sum(axis=1), 0.8)
    np.testing.assert_array_equal(matrix > 0, matrix.T > 0)
    assert {node: np.flatnonzero(matrix[node]).tolist() for node in neighbours} == neighbours


@pytest.mark.parametrize("degree", [1, 6, 39])
def test_a_random_topology_has_its_degree_and_follows_its_seed(degree):
    first, again, other = (
        matrix_of(
            {"topology": "random", "exit": 0.5, "degree": degree, "seed": seed}, plain_nodes(40)
        )
        for seed in (1, 1, 2)
    )
    assert set((first > 0).sum(axis=1)) == {degree}
    assert not first.diagonal().any()
    assert np.array_equal(first, again)
    assert np.array_equal(first, other) == (degree == 39)


def test_paths_into_sparse_and_named_routing():
    changed = MATRIX.copy()
    changed[2, 3] = 0.4
    named = {"edge": {"core": 0.25, "3": 0.5}, "core": {"edge": 0.2}, "3": {"3": 0.3}}
    for routing in (sparse.csr_array(MATRIX), named):
        model = fq.Network(nodes=NODES, arrival_rate=1.0, routing=routing)
        np.testing.assert_array_equal(
            matrix_of(model.with_values({"routing.core.3": 0.4}).routing), changed
        )


def test_a_ring_of_200_000_nodes_stays_sparse_and_equals_the_ring_of_five():
    small = fq.example("ring")
    ring = fq.Topology(topology="ring", exit=0.6)
    large = small.with_values({"nodes.count": 200_000, "routing": ring, "arrival_rate": 160_000})
    assert fq.solve(large).sojourn_time == pytest.approx(fq.solve(small).sojourn_time, rel=1e-9)
    assert fq.stability(large).max_arrival_rate == pytest.approx(40_000 * 60 / 11)


def test_an_array_of_nodes_is_the_same_as_a_list_of_them():
    rng = np.random.default_rng(1)
    rates, buffers = rng.uniform(1, 2, (6, 2)), rng.integers(1, 9, 6)
    shared = {"split": [0.3, 0.7], "servers": [2, 1]}
    listed = [
        fq.Node(buffer=b, service_rates=r, **shared) for b, r in zip(buffers, rates, strict=True)
    ]
    array = fq.NodeArray(buffer=buffers, service_rates=rates, **shared)
    values = {"nodes.2.buffer": 11, "nodes.service_rates.0": 0.7, "nodes.4.servers": [1, 3]}
    solved = [
        fq.solve(fq.Network(nodes=[*NODES, *nodes], arrival_rate=9.0))
        for nodes in (listed, [array])
    ] + [
        fq.solve(fq.Network(nodes=nodes, arrival_rate=9.0).with_values(values))
        for nodes in (listed, array)
    ]
    assert solved[0].to_dict() == solved[1].to_dict()
    assert solved[2].to_dict() == solved[3].to_dict()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"buffer": [1, 2]}, "buffer has length 2; it needs 3"),
        ({"service_rates": [[1, 1], [1, -1], [1, 1]]}, "service_rates.1.1 must be"),
        ({"split": [[0.5, 0.5], [0.5, 0.5], [0.5, 0.4]]}, "split.2 must be shares that sum to 1"),
        ({"servers": [1, 1, 1]}, "servers has shape (3,)"),
    ],
)
def test_bad_arrays_of_nodes(fields, message):
    with pytest.raises(fq.InputError, match=re.escape(message)):
        fq.NodeArray(**{"buffer": 2, "service_rates": np.ones((3, 2)), **fields})


def test_a_file_whose_only_exit_is_rounding_gets_a_warning(tmp_path, caplog):
    for share, warned in ((0.333, False), (0.3333, True)):
        nodes = "nodes = [{ buffer = 2, service_rates = [1], count = 3 }]"
        (path := tmp_path / "net.toml").write_text(
            f"arrival_rate = 1\n{nodes}\nrouting = {[[share] * 3] * 3}"
        )
        fq.load(path)
        assert ("no way out" in caplog.text) == warned
