"""Surrogates with scikit-learn's regressors, against those regressors by themselves."""

import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.svm import SVR

import morfunc as mf
from morfunc.learn import surrogate

SAMPLES = mf.ParameterSpace(mf.Parameter("a", 0, 1, size=2)).grid(5)
POINTS, MU = SAMPLES.to_numpy(), [0.31, 0.62]
VECTORS = np.sin(np.linspace(0, 2, 30)[:, None] * (1 + POINTS[:, 0]) + POINTS[:, 1])


@pytest.mark.parametrize(
    "regressor",
    [make_pipeline(PolynomialFeatures(3), Ridge(1e-6)), KNeighborsRegressor(3)],
    ids=["polynomial", "neighbours"],
)
def test_a_linear_regressor_predicts_what_it_does_on_the_full_vectors(regressor):
    rom = surrogate(mf.Snapshots(SAMPLES, VECTORS), regressor=regressor)
    expected = regressor.fit(POINTS, VECTORS.T).predict([MU]).T
    np.testing.assert_allclose(rom.reconstruct(rom.solve(MU)), expected, atol=1e-8)


@pytest.mark.parametrize("regressor", [SVR(C=10), RandomForestRegressor(5, random_state=0)])
@pytest.mark.parametrize("size", [1, 3])
def test_others_stay_unfitted_and_come_back_from_a_file(regressor, size, tmp_path):
    rom = surrogate(mf.Snapshots(SAMPLES, VECTORS), size=size, regressor=regressor)
    assert not hasattr(regressor, "n_features_in_")
    mf.save(rom, tmp_path / "rom", external={"regressor": regressor})
    assert mf.load(tmp_path / "rom", external={"regressor": regressor}).solve(MU) == rom.solve(MU)
