import re

import numpy as np
import pytest

import fastqn as fq
from tests.reference.routing import MATRIX, NODES, matrix_of, plain_nodes

EDGES = 'edge-0,core,0.25\n0,3,0.5\nedge-1,2,0.25\n1,"db, west",0.5\n2,0,0.1\n2,1,0.1\n3,3,0.3\n'
PLAIN = "0,0,0.25,0.5\n0,0,0.25,0.5\n0.1,0.1,0,0\n0,0,0,0.3\n"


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
        (4, "a,b,c\n0,1,0.6\n", "a header must be from,to,probability"),
        (4, "1,0,0,0,0\n0,0.6,0,0,0\n2,0,0,0,0\n3,0,0,0,0\n", "label the columns too"),
    ],
)
def test_bad_csv_files(tmp_path, size, text, message):
    (tmp_path / "routes.csv").write_text(text)
    with pytest.raises(fq.InputError, match=f"routes.csv: .*{re.escape(message)}"):
        matrix_of(tmp_path / "routes.csv", plain_nodes(size))
