import pytest

from fastqn._engines import transforms
from fastqn._models.distribution import clean_distribution
from tests.reference.distributions import LAWS


@pytest.mark.parametrize(("law", "second_moment"), LAWS)
def test_quadrature_has_each_distributions_moments(law, second_moment):
    values, weights = transforms.quadrature(law := clean_distribution(law, "service"), 32)
    assert [weights @ values**k for k in range(3)] == pytest.approx([1, 1, second_moment], 1e-9)
    assert transforms.second_moment(law) == pytest.approx(second_moment)
