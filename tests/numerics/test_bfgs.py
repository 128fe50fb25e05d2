"""The compiled parts of a BFGS step are the textbook's."""

import numpy as np
import pytest

from ppl_mix.numerics import bfgs


@pytest.mark.parametrize("curvature", [1.0, -1.0])
def test_the_update_is_the_damped_secant_formula(curvature):
    rng = np.random.default_rng(1)
    root, before = rng.normal(size=(4, 4)), rng.normal(size=4)
    inverse = root @ root.T + np.eye(4)
    step = bfgs.direction(inverse, before)
    np.testing.assert_allclose(step, -inverse @ before)
    moved = 0.7 * step
    change, expected = curvature * np.arange(1, 5) * moved, np.linalg.solve(inverse, moved)
    after = before + change
    if curvature < 0:
        share = 0.8 * (moved @ expected) / (moved @ (expected - change))
        change = share * change + (1 - share) * expected
    turn = np.eye(4) - np.outer(moved, change) / (moved @ change)
    wanted = turn @ inverse @ turn.T + np.outer(moved, moved) / (moved @ change)
    bfgs.update(inverse, step, 0.7, before, after)
    np.testing.assert_allclose(inverse, wanted)
    assert np.linalg.eigvalsh(inverse).min() > 0


def test_a_step_is_shortened_to_the_parabolas_minimum_or_after_an_overflow():
    assert bfgs.shortening(-0.5, -1.0, 0.0, 0.0, False) == 1.0
    assert bfgs.shortening(1.0, -1.0, 3.0, 0.0, False) == 0.25
    assert bfgs.shortening(np.nan, -1.0, 0.0, 0.0, False) == 0.2
    assert bfgs.shortening(0.1, -1.0, 0.1, 0.0, True) == 1.0
