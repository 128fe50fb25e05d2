"""``ppl-mix demo``."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from ppl_mix.data.writing import check_free
from ppl_mix.inference.fitting import fit
from ppl_mix.inference.model import Model
from ppl_mix.responder.model import ResponderModel
from ppl_mix.responder.simulation import simulate_trial
from ppl_mix.trial.model import TrialModel
from ppl_mix.trial.result import TrialFit
from ppl_mix.trial.simulation import simulate_whole_trial


def _write_report(path: Path, overwrite: bool) -> None:
    from ppl_mix.study.analysis import analyse

    check_free([path], overwrite)
    print("Fitting a simulated trial of 40 subjects, with two visits and two antigens.", flush=True)
    model = TrialModel(simulate_whole_trial(seed=1), known_negative={"visit": "day0"})
    study = analyse(
        fit(model, seed=1), arm="arm", reference="placebo", endpoints={"any subset": "any"}
    )
    study.write(path, title="A simulated vaccine trial", overwrite=overwrite)
    print(f"{study}\nWrote {path}. For your own table: ppl-mix fit FILE --out DIR")


def run(arguments: Namespace) -> int:
    """Simulate a trial, fit it, and write its report or hold the calls against the truth."""
    if arguments.report:
        _write_report(Path(arguments.report), arguments.overwrite)
        return 0
    model: Model
    if arguments.whole_trial:
        counts, rows = simulate_whole_trial(seed=1), ["antigen", "parent"]
        model = TrialModel(counts, known_negative={"visit": "day0"})
    else:
        counts, rows = simulate_trial(100, seed=1), ["subset"]
        model = ResponderModel(counts)
    print(f"A simulated vaccine trial.\n\n{model}\n")
    sys.stdout.flush()
    result: Any = fit(model, seed=1)
    calls = result.responders(fdr=0.05).merge(counts[counts["stimulated"] == 1])
    calls = calls[~calls["known_negative"]] if arguments.whole_trial else calls
    calls["wrong"] = calls["responder"] & (calls["truth"] == 0)
    names = calls[rows].agg(", ".join, axis=1)
    table = calls.groupby(names.rename(", ".join(rows)), sort=False)[
        ["truth", "responder", "wrong"]
    ].sum()
    table.loc["all"] = table.sum()
    print("Responders at a false discovery rate of 5%:")
    print(table.set_axis(["true", "called", "falsely called"], axis=1).to_string())
    if isinstance(result, TrialFit):
        check = result.negative_controls().iloc[:, :4].to_string(index=False)
        print(f"\nThe samples of day 0 were declared negative:\n{check}")
        print(f"\nWells to look at:\n{result.quality().to_string(index=False)}")
    state = "converged" if result.converged else "did NOT converge"
    print(f"\nThe fit {state}: the largest R-hat is {result.summary()['r_hat'].max():.3f}.")
    print("For your own table: ppl-mix fit FILE --out DIR")
    return 0
