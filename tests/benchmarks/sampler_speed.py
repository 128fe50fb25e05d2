"""The smallest bulk ESS per CPU second, warm-up included and compilation not.

python -m tests.benchmarks.sampler_speed
"""

import ppl_mix
from tests.support import DATA, logit_model

CASES = {"sim_subject.csv": {"level": "subject"}, "sim_subset.csv": {"coupling": "full"}}

if __name__ == "__main__":
    for name, options in CASES.items():
        model = logit_model(ppl_mix.read_counts(DATA / name), **options)
        result = ppl_mix.fit(model, seed=1, draws=4000, cores=1)
        sizes, seconds = result.summary()["ess_bulk"], result.info["cpu_seconds"]
        print(f"{name}: {sizes.min() / seconds:.0f} a second ({sizes.idxmin()}, {seconds:.1f} s)")
