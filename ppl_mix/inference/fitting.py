"""The function `fit`, which runs any method on any model."""

import inspect
import secrets
import warnings
from functools import partial
from typing import Any

from ppl_mix.constants import VERSION
from ppl_mix.errors import FitWarning, InputError, check_choice, check_count
from ppl_mix.inference.derived import add_deterministics, needs_latent
from ppl_mix.inference.machine import available_cores, one_thread
from ppl_mix.inference.maximising import maximise
from ppl_mix.inference.methods import DIRECT_METHODS, EM_METHODS, choose, resolve, step_options
from ppl_mix.inference.model import Model, family_of
from ppl_mix.inference.nuts import sample_nuts
from ppl_mix.inference.progress import compiler_notice
from ppl_mix.inference.sampling import Settings, sample
from ppl_mix.inference.timing import timed
from ppl_mix.results.fit import Fit

RUN_OPTIONS = ("seed", "draws", "tune", "chains", "cores", "progress")


def _loop_options(method: str) -> dict[str, Any]:
    """The options of the loop that runs a method, with their defaults. Others go to its step."""
    if method in DIRECT_METHODS:
        return {}
    if method in EM_METHODS:
        return {"max_iterations": None, "tolerance": None, "posterior_mode": False}
    return {"keep_latent": False, "target_accept" if method == "nuts" else "thin": None}


def method_options(model: Any, method: str) -> list[str]:
    """List the names of the options that a method takes for a model."""
    return [*_loop_options(method), *step_options(model, method)]


def choose_seed(seed: int | None) -> int:
    """Return the seed that was given, or draw a new one if there is none."""
    check_count("seed", seed, 0)
    return secrets.randbits(31) if seed is None else int(seed)


def _run(model: Any, method: str, settings: Settings, options: dict[str, Any]) -> Fit:
    defaults = _loop_options(method)
    loop = {name: options.pop(name, default) for name, default in defaults.items()}
    for name, value in loop.items():
        if isinstance(defaults[name], bool):
            check_choice(name, value, [True, False])
        elif name not in ("tolerance", "target_accept"):
            loop[name] = check_count(name, value, 1)
        elif value is not None and not (isinstance(value, int | float) and value > 0):
            raise InputError(f"{name} must be a positive number, not {value!r}.")
    factory = choose(model, method, options, loop)
    if method in DIRECT_METHODS:
        seeded = "seed" in inspect.signature(factory).parameters
        return timed(partial(factory, seed=settings.seed) if seeded else factory)
    if method in EM_METHODS:
        return maximise(factory, method, settings, **loop)
    loop["keep_latent"] |= needs_latent(model)
    if method == "nuts":
        return sample_nuts(factory(), settings, **loop)
    return sample(model, factory, method, settings, **loop)


def fit(
    model: Any,
    method: str | None = None,
    *,
    seed: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Fit a model by sampling its posterior, or by maximising its likelihood.

    Parameters
    ----------
    model : TrialModel, ResponderModel, MixedModel, FiniteMixture or pymc.Model
        One of this package's models, or a graph of your own.
    method : str, optional
        A sampler: ``"gibbs"``, the tuned one; ``"mh"``, adaptive random walks; ``"da"``, data
        augmentation; ``"nuts"``. Or maximum likelihood: ``"em"``, exact; ``"sem"``, stochastic;
        ``"mcem"``, Monte Carlo; ``"ml"``, by a deterministic rule, for a mixed model or a graph of
        your own; and for a mixed model ``"reml"``. Those that maximise ignore `draws`, `tune` and
        `chains`. If a method does not apply to the model, the error names those that do. The
        default is ``"gibbs"``. For a graph of your own it is ``"gibbs"`` if discrete latent
        variables fall into independent groups, ``"mh"`` for other discrete variables or if there is
        no gradient, ``"mcem"`` if you give ``latent``, and otherwise ``"nuts"``.
    seed : int, optional
        The same seed gives the same result on any number of cores. A processor with other vector
        instructions rounds differently, and so makes other draws from the same posterior. Without
        a seed, the one that was drawn is in ``fit.info``.
    draws : int, optional
        Draws to keep from each chain. By default 250 to 1000 are kept, and the run goes on until
        R-hat is under 1.01, the bulk effective sample size is at least 400, and the Monte Carlo
        error of each probability of response is under 0.02. Once a run has taken a few minutes of
        CPU time, or a few seconds for a whole trial, it settles for an R-hat of 1.05 and an
        effective sample size of 100, but never for a larger error. ``fit.info`` has the three
        figures that were reached.
    tune : int, optional
        Draws of warm-up for each chain. By default up to 500, and 1000 for NUTS.
    chains : int, optional
        4 by default.
    cores : int, optional
        Threads to use, by default one for each core. The chains run side by side.
    progress : bool
        Whether to show a progress bar in a long run, and a line while kernels are compiled.
    **options
        - Samplers: ``thin`` (sweeps a draw), ``keep_latent`` (put every draw of the per-subject
          variables in the posterior, as PyMC's predictive and likelihood tools need).
        - ``"nuts"``: ``target_accept``, and ``centred`` (by default chosen from the data).
        - EM: ``max_iterations``, ``tolerance`` (the Monte Carlo error to stop at, in standard
          errors), ``posterior_mode`` (add the priors).
        - A responder model's EM: ``e_step`` (``"collapsed"`` or ``"conditional"``),
          ``covariance_update`` (``"second_moments"``, or ``"posterior_means"`` to see it shrink).
        - Mixed models: ``blocked`` for Gaussian ``"gibbs"``, ``reweight`` for binomial ``"mcem"``,
          ``max_iterations`` for ``"ml"`` and ``"reml"``, and outside the Gaussian family ``points``
          for ``"ml"``: the quadrature points for each effect, where 1 is Laplace's approximation.
        - Latent classes: ``starts`` for ``"ml"``, ``"sem"`` and ``"mcem"``. By default there are 12
          for each class, and more until three have reached the best maximum.
        - Mixtures: ``starts`` for EM, ``imputations`` for ``"da"``.
        - A graph's ``"ml"``, ``"sem"`` and ``"mcem"``: ``latent``, the names of the variables to
          integrate out, and ``starts``, which by default is up to 30. Its ``"gibbs"`` finds the
          latent variables by itself, unless ``latent`` names them.

    Returns
    -------
    Fit
        After Ctrl-C, of the draws made so far, and marked as ``interrupted``.

    Raises
    ------
    InputError
        If the method does not apply to the model, or an option cannot be used.

    Warns
    -----
    FitWarning
        For each entry of ``fit.warnings``.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
    >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
    >>> fit.method, fit.converged
    ('gibbs', True)
    """
    draws, tune = check_count("draws", draws, 1), check_count("tune", tune, 0)
    chains, cores = check_count("chains", chains, 1), check_count("cores", cores, 1)
    seed, method = choose_seed(seed), resolve(model, method, options)
    settings = Settings(seed, draws, tune, chains, cores or available_cores(), progress)
    # Our matrices are small, and threaded sums would make results depend on the number of cores.
    with one_thread(), compiler_notice(progress):
        result = _run(model, method, settings, options)
    result.info |= {"seed": seed, "version": VERSION}
    family = family_of(model)
    result = family.result(**vars(result))
    result._model = model  # noqa: SLF001
    family.finish(result, model)
    if "model" not in result.info:
        result.info["model"] = str(model) if isinstance(model, Model) else model.str_repr()
    add_deterministics(result, model)
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    if isinstance(model, Model):
        result.warnings += model.notes  # the model gave these warnings when it was made
    return result
