"""Analyses written as data, and the runs that repeat them."""

import hashlib
import tomllib

import pandas as pd
import pytest

import ppl_mix
from ppl_mix import Declaration, InputError
from tests.support import ALL_ABOVE, MISFIT, SHORT_RUN, logit_trial, run

TOML = """
effect = "logit"
overdispersion = false
level = "subject"
draws = 300

[columns]
subject = "who"

[priors]
pi = { distribution = "Beta", alpha = 2000, beta = 8000 }
Sigma = { distribution = "InverseWishart", df = 5, scale = [[1, 0], [0, 1]] }
"""


# The run draws its own seed, and on some seeds 300 draws are rightly called too few.
@pytest.mark.warns(maybe=f"{ALL_ABOVE}|{MISFIT}|{SHORT_RUN}")
def test_a_run_follows_its_declaration_and_writes_one_that_repeats_it(tmp_path, capsys):
    data, model, first, second = (tmp_path / x for x in ["a.csv", "m.toml", "first", "second"])
    logit_trial(20, 2, 1).rename(columns={"subject": "who"}).to_csv(data, index=False)
    model.write_text(TOML)
    assert run("fit", data, "--model", model, "--out", first, "--chains", 2, "--detailed", 0) == 0
    assert "subject = 'who'" in capsys.readouterr().out
    written = tomllib.loads((first / "declaration.toml").read_text())
    assert written["record"]["sha256"] == hashlib.sha256(data.read_bytes()).hexdigest()
    assert written["record"]["versions"]["ppl-mix"] == ppl_mix.__version__
    assert run("fit", data, "--model", first / "declaration.toml", "--out", second) == 0
    assert (first / "responders.csv").read_text() == (second / "responders.csv").read_text()

    declared = Declaration.load(first / "declaration.toml")
    result = declared.fit(declared.read(data))[()]
    assert result.estimates["pi"].item() == pytest.approx(0.2, abs=0.01)
    assert list(result.responders()["prob"]) == pytest.approx(
        pd.read_csv(first / "responders.csv")["prob"]
    )
    data.write_text(data.read_text() + "\n")
    with pytest.warns(UserWarning, match="not the file"):
        declared.read(data)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('levle = "subject"', "no key 'levle'. Did you mean 'level'"),
        ('subject = "who"', r"belongs under \[columns\]"),
        ('[columns]\nsubjetc = "who"', "Did you mean 'subject'"),
        ('seed = "1"', "seed must be a whole number"),
        ("by = [1]", "by must be text or a list of names"),
        ("seed = ", "not valid TOML"),
        ('formula = "y ~ (1 | g)"\nlevel = "subject"', "is for responder models"),
        ('[priors]\npi = "pm.Beta.dist(8, 2)"', "must be a table"),
        ('[priors]\npi = { distribution = "sample" }', "cannot be a 'sample'"),
        ('[priors]\npi = { distribution = "Beta", alfa = 1 }', "Did you mean 'alpha'"),
        ('[priors]\npi = { distribution = "Beta", alpha = "1" }', "must be a number"),
        ('[priors]\npi = { distribution = "Beta", alpha = 1 }', "not a whole Beta"),
    ],
)
def test_a_faulty_declaration_is_refused(tmp_path, text, message):
    (tmp_path / "model.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        Declaration.load(tmp_path / "model.toml")
