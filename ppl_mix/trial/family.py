"""x"""

from ppl_mix.families import Family
from ppl_mix.trial.result import *
from ppl_mix.trial.sampler import TrialEngine

FAMILY = Family(lambda m, r: {"gibbs": lambda: TrialEngine(m.spec, r)}, TrialFit, None, finish)
