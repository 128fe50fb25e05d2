"""EM for the responder models says when it has no proper maximum, or does not apply."""

import numpy as np
import pymc as pm
import pytest

import ppl_mix
from tests.responder.support import simulate, small_case
from tests.support import (
    ALL_ABOVE,
    AT_AN_EDGE,
    logit_model,
    logit_trial,
)


def hard_case(name):
    usual = {"beta": [-7.0, -7.5], "tau": [1.5, 1.5], "Sigma": np.eye(2) / 2, "pi": 0.6}
    counts = simulate(60, 7, **usual | {"all respond": {"pi": 1}, "none": {"pi": 0}}.get(name, {}))
    if name == "no variance":
        counts["count"] = np.where(counts["truth"] * counts["stimulated"], 120, 30)
    counts["site"] = (counts["subject"] < 10).astype(int)
    if name == "no cells":
        counts.loc[counts["subset"] == 1, "count"] = 0
    if name == "separation":
        counts.loc[counts["site"] == 1, "count"] = 0
    return counts, {"baseline": "site" if name == "separation" else "1", "random": "independent"}


@pytest.mark.parametrize(
    ("method", "level"), [("sem", "subject"), ("mcem", "subject"), ("mcem", "subset")]
)
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("all respond", ("boundary", "nearly flat")),
        ("none", ("boundary", "nearly flat", "no limit", "did not converge")),
        ("no variance", ("ended at zero",)),
        ("no cells", ("has no cells",)),
        ("separation", ("no limit on 'beta[0, site]",)),
    ],
)
@pytest.mark.warns(maybe=f"{AT_AN_EDGE}|{ALL_ABOVE}|EM did not converge|has no cells in any well")
def test_hard_cases_end_finite_with_a_warning(name, message, method, level):
    counts, options = hard_case(name)
    model = logit_model(counts, level=level, **options)
    result = ppl_mix.fit(model, method, seed=1, max_iterations=70)
    assert np.isfinite(result.summary()).all(axis=None)
    assert np.isfinite([result.log_likelihood, *result.responders()["prob"]]).all()
    assert any(part in each for part in message for each in result.warnings), result.warnings


@pytest.mark.parametrize("limit", [1, 20])
@pytest.mark.warns("EM did not converge")
def test_an_exhausted_limit_is_not_convergence(limit):
    result = ppl_mix.fit(small_case(1, "subject")[0], "mcem", seed=1, max_iterations=limit)
    assert not result.converged
    assert f"did not converge in {limit} iterations" in result.warnings[0]
    assert np.isfinite(result.summary()).all(axis=None)


@pytest.mark.parametrize(
    ("level", "method", "options", "message"),
    [
        ("subset", "sem", {}, "needs level='subject'.*Use 'gibbs', 'mh', 'mcem', 'nuts'"),
        ("subset", "em", {}, "does not apply"),
        ("subject", "mcem", {"e_step": "collapsed"}, "option of level='subset'"),
        ("subset", "mcem", {"e_step": "fast"}, "'conditional'"),
        ("subset", "mcem", {"max_iteration": 5}, "Did you mean 'max_iterations'"),
        ("subset", "mcem", {"tolerance": 0}, "positive"),
    ],
)
def test_what_does_not_apply_is_refused(level, method, options, message):
    with pytest.raises(ppl_mix.InputError, match=message):
        ppl_mix.fit(logit_model(logit_trial(10, 2, seed=1), level=level), method, **options)


@pytest.mark.warns("bound of a prior")
def test_a_mode_outside_a_priors_support_is_no_convergence():
    counts = small_case(1, "subject")[0].spec.coded.table
    model = logit_model(counts, level="subject", priors={"pi": pm.Uniform.dist(0, 0.3)})
    result = ppl_mix.fit(model, "sem", seed=1, posterior_mode=True)
    assert not result.converged
    assert "bound of a prior" in result.warnings[0]
