import numpy as np
import pytest
from hypothesis import given
from scipy import sparse, stats

import fastqn as fq
from fastqn._model_files.loading import example_paths
from tests.reference.strategies import MODELS


def assert_saved_whole(model, folder):
    for name in ("model.toml", "model.json"):
        fq.save(model, folder / name)
        assert fq.load(folder / name) == model


@given(MODELS)
def test_saving_and_loading_changes_nothing(tmp_path_factory, model):
    assert_saved_whole(model, tmp_path_factory.getbasetemp())


def test_every_form_of_every_field_is_saved(tmp_path, cases):
    array = fq.NodeArray(
        buffer=[2, 3], service_rates=[[1, 2], [3, 4]], split=[0.5, 0.5], name='é "x"'
    )
    samples = fq.Distribution(dist="empirical", samples=[1, 2.5])
    models = [
        *map(fq.load, [*example_paths().values(), *cases.glob("*.toml")]),
        *(
            fq.Network(nodes=array, arrival_rate=1, routing=sparse.csr_array(np.eye(2, k=1) * p))
            for p in (0, 0.5)
        ),
        fq.Tandem(arrival_rate=1, service_rates=[3, 4], service=[None, samples]),
    ]
    for model in models:
        assert_saved_whole(model, tmp_path)
    with pytest.raises(fq.InputError, match="SciPy distribution cannot be saved"):
        fq.save(models[-1].with_values({"service": stats.gamma(2)}), tmp_path / "other.toml")
