import numpy as np
import pytest
import scipy.linalg
from support import close

import morfunc as mf

odd = np.arange(1, 4000, 2)
#: The mean of the solution for one material, from its Fourier series.
MEAN = 1 / 12 - 16 / np.pi**5 * (np.tanh(odd * np.pi / 2) / odd.astype(float) ** 5).sum()


@pytest.mark.parametrize(("degree", "order"), [(1, 2), (2, 3.7)])
def test_the_mean_temperature_converges_to_the_series(degree, order):
    coarse, fine = (
        MEAN - mf.problems.thermal_block((3, 2), n, degree).output([0.5] * 6)[0] / 2
        for n in (12, 24)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(("degree", "dim"), [(1, 7**2 + 8**2), (2, 15**2)])
def test_the_blocks_are_exact_on_a_mesh_that_they_do_not_divide(degree, dim):
    fom = mf.problems.thermal_block((3, 2), 7, degree)
    fine = mf.problems.thermal_block((3, 2), 36, 2)
    mu = [1, 0.1, 1, 0.1, 1, 0.1]
    assert fom.space.dim == dim
    close(fom.output(mu), fine.output(mu), 0.15 if degree == 1 else 0.04)


def test_diffusion_runs_row_by_row_with_x_fastest():
    fom = mf.problems.thermal_block((3, 2), 12)
    k = np.array([[0.1, 0.2, 0.9], [0.4, 1.0, 0.6]])
    for mirrored in (k[::-1], k[:, ::-1]):
        close(fom.output(mirrored.ravel()), fom.output(k.ravel()))
    close(mf.problems.thermal_block((2, 3), 12).output(k.T.ravel()), fom.output(k.ravel()))


@pytest.mark.parametrize("degree", [1, 2])
def test_the_product_is_the_energy_of_unit_conductivity_and_the_bound_is_sharp(degree):
    fom = mf.problems.thermal_block((2, 2), 6, degree)
    close(fom.solve([1] * 4).norm(fom.product) ** 2, fom.output([1] * 4))
    mu = [0.3, 0.9, 0.5, 1]
    matrices = (operator.matrix.toarray() for operator in (fom.operator.assemble(mu), fom.product))
    assert fom.coercivity(mu) == 0.3 == pytest.approx(scipy.linalg.eigvalsh(*matrices)[0])


@pytest.mark.parametrize("degree", [1, 2])
def test_no_entry_is_mere_round_off(degree):
    fom = mf.problems.thermal_block((4, 3), 60, degree)
    for operator in (*fom.operator.terms, fom.product):
        assert abs(operator.matrix.data).min() > 1e-3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"blocks": 4}, "two counts"),
        ({"blocks": (2, 0)}, "at least 1"),
        ({"blocks": (5, 1), "resolution": 4}, "resolution.*at least 5"),
        ({"degree": 3}, "1 or 2"),
    ],
)
def test_mistakes_are_explained(arguments, cause):
    with pytest.raises(mf.MorfuncError, match=cause):
        mf.problems.thermal_block(**arguments)
