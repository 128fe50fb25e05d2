"""Every public function and class explains its arguments and result, with an example that runs."""

import doctest
import inspect

import matplotlib.pyplot as plt
import pytest

import ppl_mix
from tests.support import ALL_ABOVE

PYMC_PROTOCOL = {"step", "reset_tuning", "logp", "support_point"}


def public():
    for module in (ppl_mix, ppl_mix.plots):
        for name in module.__all__:
            if callable(each := getattr(module, name)):
                yield name if module is ppl_mix else f"plots.{name}", each
                for member in vars(each) if inspect.isclass(each) else ():
                    if (
                        member[0] != "_"
                        and member not in PYMC_PROTOCOL
                        and inspect.isroutine(own := getattr(each, member))
                        and own.__class__.__name__ in ("function", "method")
                    ):
                        yield f"{name}.{member}", own


PUBLIC, FIT, TRIAL_FITS = dict(public()), ppl_mix.fit, {}


def fit_a_trial_once(model, *arguments, **options):
    """Many examples start with the same fit of a whole trial, and the same seed repeats it."""
    if not isinstance(model, ppl_mix.TrialModel):
        return FIT(model, *arguments, **options)
    if (key := repr((model, arguments, options))) not in TRIAL_FITS:
        TRIAL_FITS[key] = FIT(model, *arguments, **options)
    return TRIAL_FITS[key]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_sections_are_there(name):
    each, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert "Examples\n---" in text
    if not inspect.isclass(each):
        assert "Returns\n---" in text
        for argument in set(inspect.signature(each).parameters) - {"self"}:
            assert argument in text.partition("Parameters\n---")[2]


@pytest.mark.proof
@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.warns(maybe=ALL_ABOVE)
def test_the_example_runs_and_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ppl_mix, "fit", fit_a_trial_once)
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test)
    plt.close("all")
    assert outcome.attempted
    assert not outcome.failed
