"""``ppl-mix demo``."""

from argparse import Namespace

from ppl_mix.inference.fitting import fit
from ppl_mix.responder.model import ResponderModel
from ppl_mix.responder.simulation import simulate_trial


def run(arguments: Namespace) -> int:
    """Simulate a trial, fit it, and hold the calls against the truth."""
    counts = simulate_trial(100, seed=1)
    model = ResponderModel(counts)
    print(f"A simulated vaccine trial.\n\n{model}\n")
    print("Fitting. The first run also compiles the sampler, which takes about half a minute.\n")
    result = fit(model, seed=1)
    truth = counts[["subject", "subset", "truth"]].drop_duplicates()
    calls = result.responders(fdr=0.05).merge(truth)
    calls["wrong"] = calls["responder"] & (calls["truth"] == 0)
    table = calls.groupby("subset", sort=False)[["truth", "responder", "wrong"]].sum()
    table.loc["all"] = table.sum()
    print("Responders at a false discovery rate of 5%:")
    print(table.set_axis(["true", "called", "falsely called"], axis=1).to_string())
    state = "converged" if result.converged else "did NOT converge"
    print(f"\nThe fit {state}: the largest R-hat is {result.summary()['r_hat'].max():.3f}.")
    print("For your own table: ppl-mix fit FILE --out DIR")
    return 0
