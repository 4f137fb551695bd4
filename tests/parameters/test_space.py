import itertools
import pickle

import numpy as np
import pytest
from support import close

import morfunc as mf

SPACE = mf.ParameterSpace(
    [mf.Parameter("z", 1e-6, 1e2, scale="log"), mf.Parameter("a", [0, 10], [1, 20])]
)
SAMPLERS = ["random", "sobol", "latin_hypercube"]


@pytest.mark.parametrize(
    "mu",
    [
        [0.5, 11, 2],
        (0.5, 11.0, 2.0),
        np.array([0.5, 11, 2], np.float32),
        np.array([[0.5], [11], [2]]),
        {"z": 2, "a": [0.5, 11]},
        {"z": [2], "a": np.array([0.5, 11])},
        SPACE.samples([[0.5, 11, 2]])[0],
    ],
)
def test_every_spelling_of_mu_means_the_same_in_alphabetical_order(mu):
    parsed = SPACE.parse(mu)
    assert {name: values.tolist() for name, values in parsed.items()} == {"a": [0.5, 11], "z": [2]}
    assert np.asarray(parsed).tolist() == [0.5, 11, 2]
    assert SPACE.samples([mu, mu]).to_numpy().tolist() == [[0.5, 11, 2]] * 2


def test_scalars_serve_one_dimension_and_none_serves_zero():
    line = mf.Parameter("x", 0, 1).parameters
    assert line.parse(0.5)["x"].tolist() == [0.5]
    assert line.samples([0.1, 0.2]) == line.samples(np.array([0.1, 0.2]))
    assert line.samples(x / 10 for x in (1, 2)).to_numpy().tolist() == [[0.1], [0.2]]
    assert dict(mf.ParameterSpace().parse(None)) == {}
    assert mf.ParameterSpace().grid(3).to_numpy().shape == (1, 0)
    assert mf.ParameterSpace().sobol(2).to_numpy().shape == (2, 0)


def test_a_grid_is_the_cartesian_product_with_exact_ends():
    expected = list(itertools.product([0, 1], [10, 15, 20], [1e-6, 1e-2, 1e2]))
    grid = SPACE.grid([2, 3, 3]).to_numpy()
    np.testing.assert_allclose(grid, expected, rtol=1e-14)
    assert (grid[0].tolist(), grid[-1].tolist()) == ([0, 10, 1e-6], [1, 20, 1e2])
    np.testing.assert_allclose(SPACE.grid(1), [[0.5, 15, 1e-2]])


@pytest.mark.parametrize("name", SAMPLERS)
def test_samples_are_reproducible_inside_the_box_and_even_on_their_scale(name):
    draw = getattr(SPACE, name)
    samples = draw(1000)
    assert samples == draw(1000, seed=0) != draw(1000, seed=1)
    assert all(map(SPACE.contains, samples))
    values = samples.to_numpy()
    values[:, 2] = np.log10(values[:, 2])
    np.testing.assert_allclose(np.median(values, axis=0), [0.5, 15, -2], rtol=0.2)
    assert draw(0).to_numpy().shape == (0, 3)


@pytest.mark.parametrize("name", SAMPLERS[1:])
def test_stratified_samples_have_one_point_in_each_slice(name):
    first = getattr(SPACE, name)(64).to_numpy()[:, 0]
    assert sorted((first * 64).astype(int)) == list(range(64))


def test_samples_index_like_a_sequence():
    samples = SPACE.random(5)
    array = samples.to_numpy()
    close(samples[-1], array[-1])
    close(samples[1::2], array[1::2])
    close(samples[[4, 0]], array[[4, 0]])
    close(samples[array[:, 0] > 0.5], array[array[:, 0] > 0.5])
    assert samples[2] in samples
    with pytest.raises(IndexError, match="5 samples"):
        samples[5]


def test_no_write_reaches_samples():
    array = np.ones((2, 3))
    samples = SPACE.samples(array)
    mu = SPACE.parse(array[0])
    array[:] = samples.to_numpy()[:] = 7
    for view in (np.asarray(samples), mu["a"], pickle.loads(pickle.dumps(samples))[0]["a"]):
        assert (view == 1).all()
        with pytest.raises(ValueError, match="read-only"):
            view[0] = 7


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: SPACE.parse({"a": [0, 10], "y": 1}), "no parameter 'y'.*'z'"),
        (lambda: SPACE.parse({"a": [0, 10]}), "no value for 'z'"),
        (lambda: SPACE.parse({"a": 0, "z": 1}), "'a' has size 2"),
        (lambda: SPACE.parse([1, 2]), r"3 values.*'a' \(size 2\).*\(2,\)"),
        (lambda: SPACE.parse(None), "3 values"),
        (lambda: SPACE.parse(np.ones((2, 3))), "sweep"),
        (lambda: SPACE.parse([1, 2, np.nan]), "'z'.*nan"),
        (lambda: SPACE.parse([np.inf, 2, 1]), "'a'.*inf"),
        (lambda: SPACE.parse([1j, 2, 1]), "real"),
        (lambda: SPACE.parse(["1", "2", "3"]), "numbers"),
        (lambda: SPACE.parse([[1, 2], 3]), "unequal"),
        (lambda: SPACE.samples(np.ones((3, 5))), r"\(count, 3\)"),
        (lambda: SPACE.samples(np.full((2, 3), np.nan)), "nan"),
        (lambda: SPACE.samples({"a": [0, 10], "z": 1}), r"\[mu\]"),
        (lambda: SPACE.samples(mf.Parameter("b", 0, 1, size=3).parameters.grid(2)), "'b'"),
        (lambda: SPACE.grid(10**4), "1,000,000,000,000 samples.*sobol"),
        (lambda: SPACE.grid(0), "at least 1"),
        (lambda: SPACE.random(1e3), "integer"),
    ],
)
def test_mistakes_are_explained(action, cause):
    with pytest.raises(mf.MorfuncError, match=cause) as caught:
        action()
    assert isinstance(caught.value, ValueError | TypeError)
