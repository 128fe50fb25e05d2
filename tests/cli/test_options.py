"""An option is followed or refused."""

import inspect
from pathlib import Path

import pytest

import ppl_mix
from ppl_mix import options
from tests.support import run

SHORT = ["--draws", 20, "--tune", 20, "--chains", 2, "--detailed", 0]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    home = tmp_path_factory.mktemp("options")
    ppl_mix.simulate_trial(12, subsets=2, seed=1).to_csv(home / "counts.csv", index=False)
    assert run("fit", home / "counts.csv", "--out", home / "a", *SHORT, "--seed", 1) == 0
    return home


@pytest.mark.parametrize(
    ("names", "function"),
    [
        (options.FILE_OPTIONS + options.LAYOUT_OPTIONS, ppl_mix.read_counts),
        (options.RESPONDER_OPTIONS, ppl_mix.ResponderModel),
        (options.TRIAL_OPTIONS, ppl_mix.TrialModel),
        (options.FORMULA_OPTIONS, ppl_mix.MixedModel),
        (options.PLAN_OPTIONS, ppl_mix.analyse),
    ],
)
def test_each_key_is_an_argument_of_its_function(names, function):
    assert set(names) <= inspect.signature(function).parameters.keys()


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("report a --layout tidy", "--layout"),
        ("report a --visit day", "--visit"),
        ("report a --positive-control CMV", "--positive-control"),
        ("report a --model other.toml", "--draws"),
        ("report counts.csv --rule fisher --bootstrap 9", "--bootstrap"),
        ("report counts.csv --rule fisher --truth truth", "--truth"),
        ("fit counts.csv --frozen a --draws 30", "--draws"),
        ("fit counts.csv --frozen a --seed 2", "--seed"),
        ("fit counts.csv --frozen a --scheduler tcp://127.0.0.1:1", "--scheduler"),
    ],
)
def test_what_a_task_cannot_follow_is_refused(words, named, fitted, monkeypatch, capsys):
    monkeypatch.chdir(fitted)
    Path("other.toml").write_text("draws = 30")
    assert run(*words.split(), "--out", "b") == 2
    assert named in capsys.readouterr().err
    assert not Path("b").exists()


def test_a_frozen_fit_may_be_given_the_settings_that_it_had(fitted, monkeypatch):
    monkeypatch.chdir(fitted)
    assert run("fit", "counts.csv", "--frozen", "a", "--out", "c", *SHORT, "--seed", 1) == 0
