"""The default responder model on many subjects and on many subsets, until it converges.

python -m tests.benchmarks.large_trials
"""

import resource
import time

import ppl_mix
from tests.support import DATA

if __name__ == "__main__":
    ppl_mix.fit(ppl_mix.ResponderModel(ppl_mix.simulate_trial(20, seed=0)), seed=0)
    flowjo = ppl_mix.read_counts(DATA / "tb_flowjo_wide.csv")
    for name, counts in [("262 x 7", ppl_mix.simulate_trial(seed=1)), ("FlowJo", flowjo)]:
        begun = time.perf_counter()
        result = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
        seconds, summary = time.perf_counter() - begun, result.summary()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{name}: {seconds:.1f} s, {peak:.2f} GB, {len(result.set_aside)} subsets set aside")
        print(f"  converged {result.converged}, thin {result.info['thin']}")
        print(summary.sort_values("ess_bulk").head(3).round(3))
