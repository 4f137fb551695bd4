import numpy as np
import pytest
from support import Heat, laplacian, reaction_diffusion

import morfunc as mf


def test_the_tolerance_holds_at_fresh_parameters(block):
    rom = mf.adaptive_greedy(block, rtol=1e-5)
    history = rom.history
    assert (history.method, history.reason) == ("adaptive_greedy", "rtol")
    assert (history.validation_errors <= 1.2 * history.errors).all()
    assert mf.sweep(rom, history.training).estimates.max() == pytest.approx(history.errors[-1])
    assert (
        mf.sweep(rom, block.parameters.random(5000, 7)).estimates.max() < 2e-5 * history.errors[0]
    )


def test_it_refines_where_the_error_is():
    k, load = mf.Parameter("k", 1e-4, 1), mf.Parameter("load", 0.9, 1)
    fom = mf.certify(mf.StationaryModel(99 * k * laplacian(200) + np.eye(200), load * np.ones(200)))
    points = mf.adaptive_greedy(fom, rtol=1e-6).history.training.to_numpy()
    assert (points[:, 0] < 0.25).mean() > 0.5


def test_twelve_parameters_take_few_points():
    fom = mf.problems.thermal_block((4, 3), 8)
    history = mf.adaptive_greedy(fom, size=40).history
    assert 17 < len(history.training) < 4096
    assert history.validation_errors[-1] <= 1.2 * history.errors[-1]


def test_a_given_validation_set_is_not_trained_on_and_a_seed_decides_the_rest(block):
    validation = block.parameters.random(50)
    first, second, other = (
        mf.adaptive_greedy(block, size=12, validation=validation, seed=s) for s in (0, 0, 1)
    )
    assert first.history == second.history != other.history
    assert not set(map(repr, validation)) & set(map(repr, first.history.training))
    largest = mf.sweep(first, validation).estimates.max()
    assert first.history.validation_errors[-1] == pytest.approx(largest)


@pytest.mark.filterwarnings("ignore:term 1")
def test_without_a_bound_it_follows_true_errors():
    fom = reaction_diffusion(20)
    rom = mf.adaptive_greedy(fom, rtol=1e-5, validation=8)
    assert rom.history.criterion == "error"
    assert mf.error_analysis(rom, fom, [[2, 3]]).relative_errors[-1] < 1e-4


def test_it_reduces_trajectories_and_resumes():
    fom = Heat(0, dim=20, steps=3).fom
    start = mf.adaptive_greedy(fom, size=3, validation=40)
    history = mf.adaptive_greedy(fom, size=6, validation=40, start=start).history
    assert list(history.sizes) == list(range(7))
    assert len(history.validation_errors) == 7
    assert list(history.errors[:3]) == list(start.history.errors[:3])


def test_it_ends_at_round_off_and_without_a_range_of_parameters():
    fom = mf.problems.thermal_block((2, 1), 4)
    assert mf.adaptive_greedy(fom, size=99, validation=9).history.reason == "rank"
    for factor in (1, mf.Parameter("k", 2, 2)):
        model = mf.StationaryModel(factor * laplacian(5), np.ones(5), coercivity=0.1)
        assert mf.adaptive_greedy(model).size == 1


@pytest.mark.parametrize("options", [{"overfit": 0.5}, {"validation": 0}, {"seed": -1}])
def test_bad_options_are_named(block, options):
    with pytest.raises(mf.InputError, match=next(iter(options))):
        mf.adaptive_greedy(block, **options)
