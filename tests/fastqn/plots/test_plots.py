import matplotlib
import numpy as np
import pytest

import fastqn as fq
from fastqn._model_files.loading import example_path
from fastqn._plots.style import new_figure


@pytest.fixture
def ax():
    return new_figure().axes[0]


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.needs_jit
def test_a_simulated_curve_has_its_band_beside_the_approximation(symmetric, ax):
    axes = {"arrival_rate": [3.0, 1.0, 2.0]}
    solved, simulated = (
        fq.sweep(symmetric, axes),
        fq.sweep(symmetric, axes, task="simulate", customers=1e4),
    )
    solved.plot(ax=ax), simulated.plot(ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), solved["sojourn_time"][[1, 2, 0]])
    assert (
        ax.collections[0].get_paths()[0].vertices[:, 1].max() == simulated["sojourn_time_high"][0]
    )
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "decomposition",
        "simulation",
    ]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("arrival rate", "sojourn time")


@pytest.mark.needs_jit
def test_a_heat_map_leaves_the_unstable_region_hatched(ax):
    found = fq.sweep(example_path("buffer-study"))
    found.plot(ax=ax)
    np.testing.assert_array_equal(
        ax.collections[1].get_array().mask, found.status.T == "overloaded"
    )
    assert legend_of(ax) == ["unstable", "may be inaccurate"]


def test_names_are_not_read_as_formulas(symmetric, ax):
    names = ["$\\nosuchcommand$", "b"]
    axes = {"arrival_rate": [1, 2], "nodes.0.name": names, "orbit.rate": [1, 2]}
    found = fq.sweep(symmetric, axes)
    with pytest.raises(fq.InputError, match="hold some with at"):
        found.plot(ax=ax)
    found.plot(at={"orbit.rate": 2}, ax=ax).figure.draw_without_rendering()
    found.plot(
        at={"orbit.rate": 2, "arrival_rate": 1}, ax=ax.figure.add_subplot()
    ).figure.draw_without_rendering()
    assert len(ax.lines) == 2


@pytest.mark.needs_jit
@pytest.mark.parametrize(
    "run",
    [
        "trace --duration 20 --paths 5",
        "compare --customers 1e4",
        "compare --customers 1e4 --vary arrival_rate=1:2:2",
        "stability --vary orbit.rate=1,5 --vary arrival_rate=0.1:9",
        "sweep --vary orbit.rate=1:9 --vary arrival_rate=0.1:9 --design sobol --samples 16",
        "sweep --task stability --vary orbit.rate=1:9:9 --vary arrival_rate=1:3:9",
    ],
)
def test_a_saved_result_draws_as_the_live_one(cli, tmp_path, run):
    verb, *flags = run.split()
    saved, live, later = (tmp_path / name for name in ("result.json", "live.png", "later.png"))
    done = cli(verb, example_path("tandem"), *flags, "--out", saved, "--plot", live)
    assert (done.status, cli("plot", saved, "--out", later).status) == (0, 0), done.err
    assert live.read_bytes() == later.read_bytes()


def test_a_plot_spoils_no_sweep_and_mixes_no_axes(symmetric, cli, tmp_path):
    for path in ("arrival_rate", "orbit.rate"):
        fq.sweep(symmetric, {path: [1, 2]}, out=tmp_path / path)
    first, second = tmp_path / "arrival_rate", tmp_path / "orbit.rate"
    assert "part of the sweep" in cli("plot", first, "--out", first / "a.png").err
    assert "does not run along" in cli("plot", first, second, "--out", tmp_path / "a.png").err


def test_curves_mark_the_load_limit_and_the_untrusted_points(symmetric, ax):
    found = fq.sweep(symmetric, {"arrival_rate": np.linspace(1, 5, 21)})
    found.plot(ax=ax)
    marks = {each.get_label(): each for each in ax.collections}
    assert marks["load limit"].get_segments()[0][0, 0] == pytest.approx(50 / 11)
    doubted = found.axes["arrival_rate"][found.status == "congested"]
    np.testing.assert_allclose(marks["may be inaccurate"].get_offsets()[:, 0], doubted)
    assert legend_of(ax)[0] == "decomposition"


def test_a_loss_model_plots_its_loss_on_a_bounded_scale():
    axes = {"arrival_rate": np.linspace(0.1, 5, 20), "nodes.buffer": range(8, 200, 8)}
    found = fq.sweep(fq.example("hot-port"), axes)
    assert found["loss_probability"].min() < 1e-100
    colours = found.plot(ax=new_figure().axes[0]).collections[1]
    assert colours.colorbar.ax.get_ylabel() == "loss probability"
    assert colours.norm.vmax / colours.norm.vmin == pytest.approx(1e12)
    low, high = found.plot(at={"nodes.buffer": 192}, ax=new_figure().axes[0]).get_ylim()
    assert 1e-18 < low < high < 2


def test_matplotlibs_keywords_and_settings_are_respected(symmetric):
    found = fq.sweep(symmetric, {"arrival_rate": [1, 2]})
    with matplotlib.rc_context({"lines.linewidth": 5, "figure.figsize": (3, 2)}):
        ax = found.plot(ax=new_figure().axes[0], c="red", label="ours")
    line = ax.lines[0]
    assert (line.get_linewidth(), line.get_color(), legend_of(ax)[0]) == (5, "red", "ours")
    assert ax.figure.get_size_inches().tolist() == [3, 2]


def test_a_pdf_embeds_truetype_fonts(symmetric, ax, tmp_path):
    fq.sweep(symmetric, {"arrival_rate": [1, 2]}).plot(ax=ax).figure.savefig(tmp_path / "a.pdf")
    written = (tmp_path / "a.pdf").read_bytes()
    assert b"/FontFile2" in written
    assert b"/Type3" not in written
