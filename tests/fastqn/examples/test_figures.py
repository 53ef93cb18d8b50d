import pytest

from fastqn.examples import stability_figures


@pytest.mark.needs_jit
@pytest.mark.parametrize(("paper", "figures"), [("sources", 9), ("tandem", 8), ("stability", 11)])
def test_the_papers_figures(cli, tmp_path, paper, figures):
    assert cli("figures", paper, "--out", path := tmp_path / "all.svg").status == 0
    assert path.read_text().count("<!-- Figure ") == figures


def test_table_one_has_the_papers_simulated_losses():
    # Avrachenkov and others 2016, Table 1, the column of estimated losses.
    printed = [0.243, 0.542, 0.495, 0.670, 0.430, 0.250, 0.498, 0.427]
    assert [float(row[6]) for row in stability_figures.table()[1:]] == pytest.approx(
        printed, abs=0.012
    )
