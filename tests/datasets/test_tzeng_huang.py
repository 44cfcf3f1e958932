import numpy as np
import pytest

from bayeskrig import datasets


@pytest.mark.parametrize(
    "simulation",
    [datasets.cosine_waves(4000, 4), datasets.bivariate_line(4000), datasets.bivariate_square(4000, 3)],
    ids=repr,
)
def test_the_data_have_the_stated_field_covariance_and_noise(simulation):
    responses, sites = list(simulation.responses), simulation.data.query("time == 0")
    field = simulation.field(sites)[responses].to_numpy()
    by_time = field.reshape(4000, len(sites), -1)
    expected = simulation.covariance(sites, sites)
    assert np.einsum("tai,tbj->abij", by_time, by_time) / 4000 == pytest.approx(
        expected, abs=0.07 * expected.max()
    )
    assert (simulation.data[responses].to_numpy() - field).var(axis=0) == pytest.approx(
        simulation.noise, rel=0.05
    )


def test_example_4_3_has_the_asymmetric_cross_covariance_of_the_paper():
    corner, middle = np.array([[0.0, 1.0]]), np.array([[0.5, 0.5]])
    covariance = datasets.bivariate_square().covariance
    assert covariance(corner, middle)[0, 0, 0, 1] == pytest.approx(10 * 0.5)
    assert covariance(middle, corner)[0, 0, 0, 1] == pytest.approx(10 * np.cos(np.pi / np.sqrt(2)))


def test_a_seed_gives_the_same_data_and_another_seed_other_data():
    assert datasets.cosine_waves().data.equals(datasets.cosine_waves().data)
    assert not datasets.cosine_waves().data.equals(datasets.cosine_waves(random_seed=1).data)
