import pytest

import fastqn as fq
from tests.reference.builders import unlike


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "decompose"}, 'did you mean "decomposition"'),
        ({"algorithm": "bisection"}, "algorithm cannot be"),
        ({"tolerance": 0}, "tolerance must be"),
        ({"max_iterations": 0}, "max_iterations must be"),
    ],
)
def test_bad_options_are_named(symmetric, options, message):
    with pytest.raises(fq.InputError, match=message):
        fq.solve(symmetric, **options)


def test_a_path_in_place_of_a_model_points_to_load():
    with pytest.raises(fq.InputError, match=r"fastqn\.load"):
        fq.solve("net.toml")


def test_an_option_of_another_method_is_refused():
    with pytest.raises(fq.InputError, match="algorithm is no option"):
        fq.solve(unlike(3), algorithm="newton")


def test_progress_is_accepted_everywhere_and_a_seed_wherever_no_method_is_named():
    model, axes = fq.example("tandem"), {"arrival_rate": [0.1, 0.2]}
    for method in "decomposition", "refined", "exact", "mean-value":
        assert fq.solve(model, method, progress=False).throughput > 0
    assert fq.sensitivities(model, progress=False).arrival_rate > 0
    assert fq.allocate_capacity(model, progress=False) != model
    assert len(fq.best_order(model, progress=False)) == len(model.service_rates)
    assert fq.solve(model, seed=1).sojourn_time == fq.solve(model).sojourn_time
    assert not fq.stability(model, seed=1).warnings
    assert fq.sweep(model, axes, seed=1)["throughput"] == pytest.approx([0.1, 0.2])
    assert fq.optimize(model, "arrival_rate", target={"sojourn_time": 50}, seed=1).values
    assert fq.stability_map(model, {"orbit.rate": [1], "arrival_rate": [0.1, 9]}, seed=1).boundaries
    with pytest.raises(fq.InputError, match='seed is no option of the method "exact"'):
        fq.solve(model, "exact", seed=1)
