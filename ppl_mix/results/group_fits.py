"""The fits of a table's groups, and their tables stacked."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ppl_mix.constants import FDR
from ppl_mix.data.labels import group_name
from ppl_mix.errors import InputError, suggestion
from ppl_mix.results.fit import Fit, load


def led_by(by: Sequence[str], key: tuple, table: pd.DataFrame) -> pd.DataFrame:
    """The table with a group's columns first. One named like a result's gets a prefix."""
    places = ("subject", "visit", "antigen", "parent", "subset")
    keys = {
        f"by_{name}" if name in table and name not in places else name: value
        for name, value in zip(by, key, strict=True)
    }
    leading = pd.DataFrame(
        {name: [value] * len(table) for name, value in keys.items()}, table.index
    )
    return pd.concat([leading, table.drop(columns=list(keys), errors="ignore")], axis=1)


def _table(fit: Fit, name: str, **options: Any) -> pd.DataFrame:
    """Make a fit's table by its name. An index that has a name becomes a column."""
    if not callable(method := getattr(fit, name, None)) or name.startswith("_"):
        public = [x for x in dir(fit) if callable(getattr(type(fit), x, None)) and x[0] != "_"]
        raise InputError(
            f"A {type(fit).__name__} has no table {name!r}. {suggestion(name, public)}"
        )
    if not isinstance(table := method(**options), pd.DataFrame):
        raise InputError(f"{name}() does not give a table, so it cannot be stacked.")
    return table.reset_index() if any(table.index.names) else table


@dataclass(repr=False, eq=False)
class GroupFits(Mapping[tuple, Fit]):
    """What :func:`ppl_mix.fit_by` returns: a mapping from each group's values to its fit.

    A key is a tuple with a value for each column of `by`. For one column, the value alone serves
    too. Of many fits in a folder, most are loaded only when they are asked for.

    Attributes
    ----------
    by : list of str
        The columns that the table was split by.
    seed : int
        The seed that the groups' own seeds come from.
    failures : dict
        For each group that has no fit, the reason.
    interrupted : bool
        Whether Ctrl-C ended the run early.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
    >>> counts["site"] = ["north"] * 60 + ["south"] * 60
    >>> fits = ppl_mix.fit_by(counts, "site", seed=1)
    >>> len(fits["north"].subjects())
    15
    """

    by: list[str]
    seed: int
    failures: dict[tuple, str] = field(default_factory=dict)
    interrupted: bool = False
    members: dict[tuple, Fit | Path] = field(default_factory=dict)

    def __getitem__(self, key: Any) -> Fit:
        if (key := key if isinstance(key, tuple) else (key,)) not in self.members:
            raise KeyError(self.failures.get(key) or f"{key} is not among {list(self)[:8]}")
        found = self.members[key]
        return load(found) if isinstance(found, Path) else found

    def __iter__(self) -> Iterator[tuple]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"GroupFits has no {name!r}. Choose a group's fit first, as in fits[key], or stack a "
            "table of all groups, as in fits.stack('summary')."
        )

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "GroupFits":
        """Open the fits that were saved in a folder.

        Parameters
        ----------
        folder : str or path
            The ``folder`` of :func:`ppl_mix.fit_by`, or the ``--out`` of the command.

        Returns
        -------
        GroupFits

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
        >>> counts["site"] = ["north"] * 60 + ["south"] * 60
        >>> fits = ppl_mix.fit_by(counts, "site", seed=1, folder="fits")
        >>> len(ppl_mix.GroupFits.load("fits"))
        2
        """
        inner = Path(folder) / "fits"
        found = None
        for path in sorted((inner if inner.is_dir() else Path(folder)).glob("*.nc")):
            if "run_seed" in (info := load(path).info):
                found = cls(list(info["group"]), info["run_seed"]) if found is None else found
                if (list(info["group"]), info["run_seed"]) != (found.by, found.seed):
                    raise InputError(f"{folder} holds the fits of more than one run.")
                found.members[tuple(info["group"].values())] = path
        if found is None:
            raise InputError(f"{folder} holds no fits of a run by group.")
        return found

    def stack(self, table: str | Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        """Make the same table for every fit, and stack the tables under the groups' columns.

        Parameters
        ----------
        table : str or callable
            The name of a fit's table, such as ``"scores"``, or a function from a fit to a table,
            such as ``lambda fit: fit.response_rates("arm")``.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
        >>> counts["site"] = ["north"] * 60 + ["south"] * 60
        >>> fits = ppl_mix.fit_by(counts, "site", seed=1)
        >>> fits.stack("scores")[["site", "subject", "score"]].head(2)
            site subject          score
        0  north     s01  functionality
        1  north     s02  functionality
        """
        make = partial(_table, name=table) if isinstance(table, str) else table
        parts = [led_by(self.by, key, make(fit)) for key, fit in self.items()]
        return pd.concat(parts or [pd.DataFrame(columns=self.by)], ignore_index=True)

    def responders(self, fdr: float = FDR) -> pd.DataFrame:
        """Stack every group's calls of responders.

        Parameters
        ----------
        fdr : float
            The false discovery rate, which holds within each group.

        Returns
        -------
        pandas.DataFrame
            The groups' columns, followed by those of the same method of a single fit.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
        >>> counts["site"] = ["north"] * 60 + ["south"] * 60
        >>> fits = ppl_mix.fit_by(counts, "site", seed=1)
        >>> list(fits.responders(fdr=0.05))
        ['site', 'subject', 'subset', 'prob', 'q_value', 'responder', 'evidence']
        """
        return self.stack(partial(_table, name="responders", fdr=fdr))

    def subjects(self) -> pd.DataFrame:
        """Stack every group's table of subjects.

        Returns
        -------
        pandas.DataFrame
            The groups' columns, followed by those of the same method of a single fit.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
        >>> counts["site"] = ["north"] * 60 + ["south"] * 60
        >>> fits = ppl_mix.fit_by(counts, "site", seed=1)
        >>> list(fits.subjects())
        ['site', 'subject', 'prob', 'functionality', 'polyfunctionality']
        """
        return self.stack("subjects")

    def summary(self) -> pd.DataFrame:
        """Stack every group's summary of the parameters.

        Returns
        -------
        pandas.DataFrame
            The groups' columns, followed by those of the same method of a single fit.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
        >>> counts["site"] = ["north"] * 60 + ["south"] * 60
        >>> fits = ppl_mix.fit_by(counts, "site", seed=1)
        >>> fits.summary()[["site", "parameter"]].head(2)
            site                 parameter
        0  north  beta[CD154, (Intercept)]
        1  north   beta[IFNg, (Intercept)]
        """
        return self.stack("summary")

    def __repr__(self) -> str:
        failed = [f"{group_name(self.by, key)}: {why}" for key, why in self.failures.items()]
        return "\n".join([f"{len(self)} fits by {self.by}, {len(failed)} failed", *failed[:10]])
