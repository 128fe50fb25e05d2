"""One fit for each group of a table."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ppl_mix.data.labels import group_name
from ppl_mix.errors import FitWarning, InputError, check_count, reason
from ppl_mix.inference.fitting import choose_seed
from ppl_mix.inference.machine import available_cores
from ppl_mix.inference.progress import compiler_notice, progress_bar
from ppl_mix.jobs import saved_groups, workers
from ppl_mix.jobs.groups import group_seed, split
from ppl_mix.jobs.workers import Task
from ppl_mix.options import RESPONDER_OPTIONS, TRIAL_OPTIONS
from ppl_mix.responder.model import ResponderModel
from ppl_mix.results.fit import Fit
from ppl_mix.results.group_fits import GroupFits
from ppl_mix.trial.model import TrialModel

_IN_MEMORY = 12  # saved fits, past which they are read back when they are needed


class _Ledger:
    """The record of which groups have been fitted, saved or given up."""

    def __init__(self, fits: GroupFits, folder: Path | None, overwrite: bool) -> None:
        self.fits, self.folder, self.overwrite = fits, folder, overwrite
        self.fingerprints: dict[tuple, str] = {}
        self.remarks: dict[tuple, list[str]] = {}

    def tasks(
        self,
        groups: dict[tuple, pd.DataFrame],
        declare: Callable,
        method: str | None,
        options: dict,
    ) -> Iterator[Task]:
        """The groups that can be declared and have no finished fit yet."""
        for key, rows in groups.items():
            own = options | {"seed": group_seed(self.fits.seed, key)}
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", FitWarning)  # the fit repeats them
                    model = declare(rows)
                if self.folder:
                    self.fingerprints[key] = saved_groups.fingerprint(rows, model, method, own)
            except Exception as error:  # one group's failure must not lose the others
                self.fits.failures[key] = reason(error)
                continue
            if self.folder:
                path = saved_groups.fit_path(self.folder, key)
                if found := saved_groups.finished(path, self.fingerprints[key], self.overwrite):
                    self._keep(key, found)
                    continue
            yield Task(key, model, method, own)

    def _keep(self, key: tuple, result: Fit) -> None:
        kept: Fit | Path = result
        if self.folder and len(self.fits) >= _IN_MEMORY:
            kept = saved_groups.fit_path(self.folder, key)
        self.fits.members[key], self.remarks[key] = kept, result.warnings

    def enter(self, key: tuple, outcome: Fit | str) -> None:
        """Keep a group's fit, on disk if there is a folder, or the reason why it has none."""
        if isinstance(outcome, str):
            self.fits.failures[key] = outcome
            return
        outcome.info |= {"group": dict(zip(self.fits.by, key, strict=True))}
        if self.folder:
            outcome.info |= {"fingerprint": self.fingerprints[key], "run_seed": self.fits.seed}
            outcome.save(saved_groups.fit_path(self.folder, key), overwrite=True)
        self._keep(key, outcome)
        if outcome.interrupted:
            raise KeyboardInterrupt

    def close(self, order: list[tuple]) -> None:
        """Put the groups in the table's order, and give each group's warnings."""
        fits, left = self.fits, "The run was interrupted."
        fits.members = {key: fits.members[key] for key in order if key in fits.members}
        fits.failures = {
            key: fits.failures.get(key, left) for key in order if key not in fits.members
        }
        if not fits and not fits.interrupted:
            key, why = next(iter(fits.failures.items()))
            alike = len(set(fits.failures.values())) == 1
            raise InputError(why if alike else f"{group_name(fits.by, key)}: {why}")
        for key in order:
            failure = [f"Not fitted. {fits.failures[key]}"] if key in fits.failures else []
            for message in failure or self.remarks[key]:
                prefix = f"{group_name(fits.by, key)}: " if key else ""
                warnings.warn(prefix + message, FitWarning, stacklevel=3)


def fit_by(
    table: pd.DataFrame,
    by: str | Sequence[str],
    model: Callable[[pd.DataFrame], Any] = ResponderModel,
    method: str | None = None,
    *,
    seed: int | None = None,
    cores: int | None = None,
    scheduler: Any = None,
    folder: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    when_done: Callable[[tuple], object] | None = None,
    **options: Any,
) -> GroupFits:
    """Fit each group of a table by itself, on this machine's cores or on a Dask cluster.

    Parameters
    ----------
    table : pandas.DataFrame
        The rows of all groups.
    by : str or list of str
        The columns whose values make a group.
    model : callable
        From a group's rows to its model, such as
        ``lambda rows: ppl_mix.MixedModel("y ~ x + (1 | g)", rows)``.
    method : str, optional
        As in :func:`fit`.
    seed : int, optional
        Each group's seed comes from this and from the group's values, so a result does not depend
        on the worker, on the order or on the other groups.
    cores : int, optional
        How many of this machine's to use. By default all.
    scheduler : str or distributed.Client, optional
        The address of a Dask scheduler, or a client of one. Its workers need ``ppl_mix``.
    folder : str or path, optional
        Where to save each fit as it finishes. A run that is started again keeps those, and
        all but the first few fits then take no memory until they are asked for.
    overwrite : bool
        Whether to replace fits of other data or options in `folder`.
    progress : bool
        Whether a long run shows a progress bar.
    when_done : callable, optional
        It is called with a group's key as soon as that group has been fitted and saved.
    **options
        Those of :func:`fit` and, if `model` is :class:`ResponderModel` or :class:`TrialModel`,
        those of that class.

    Returns
    -------
    GroupFits
        The fits by group, and the ``failures``. After Ctrl-C, those that had finished.

    Raises
    ------
    InputError
        If no group at all can be fitted.

    Warns
    -----
    FitWarning
        For each group that failed, and for each fit's warnings.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
    >>> counts["site"] = ["north"] * 60 + ["south"] * 60
    >>> fits = ppl_mix.fit_by(counts, "site", seed=1)
    >>> list(fits)
    [('north',), ('south',)]
    """
    cores = check_count("cores", cores, 1)
    if not callable(model):
        raise InputError("model must be a function from a group's rows to its model.")
    if model in (ResponderModel, TrialModel):
        own = RESPONDER_OPTIONS if model is ResponderModel else (*TRIAL_OPTIONS, "columns")
        declared = [name for name in (*own, "priors") if name in options]
        model = partial(model, **{name: options.pop(name) for name in declared})
    by, place = [by] if isinstance(by, str) else list(by), None if folder is None else Path(folder)
    groups = dict(split(table, by))
    if seed is None and place:
        seed = saved_groups.earlier_seed(place)
    fits = GroupFits(by, choose_seed(seed))
    ledger = _Ledger(fits, place, overwrite)
    tasks, single = ledger.tasks(groups, model, method, options), len(groups) == 1
    if scheduler is None:
        cores = cores or available_cores()
        outcomes = workers.on_this_machine(tasks, len(groups), cores, progress and single)
    else:
        outcomes = workers.on_cluster(tasks, scheduler)
    notice = compiler_notice(progress and not single)
    try:
        with progress_bar(progress and not single) as report, notice, closing(outcomes):
            for task, outcome in outcomes:
                ledger.enter(task.key, outcome)
                if when_done and task.key in fits.members:
                    when_done(task.key)
                done = len(fits) + len(fits.failures)
                report(f"{done} of {len(groups)} groups", done / len(groups))
    except KeyboardInterrupt:
        if not fits:
            raise
        fits.interrupted = True
    ledger.close(list(groups))
    return fits
