import numpy as np

from fastqn.kernels.simulation import histogram


def test_every_value_falls_between_the_edges_of_its_bin():
    edges = histogram.edges()
    values = [*(2 ** np.random.default_rng(1).uniform(-30, 40, 2000)), *range(1, 2049)]
    bins = np.array([histogram.bin_of(float(value)) for value in values])
    assert np.all((edges[bins] <= values) & (values < edges[bins + 1]))
    assert len(set(bins[2000:])) == 2048
