"""A whole analysis as plain data, which TOML can hold and which cannot run code.

Reading and checking a file need no model, so the models are imported only where they are used.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import tomli_w

from ppl_mix.data.sources import File
from ppl_mix.data.writing import replacing
from ppl_mix.distributions.prior_tables import distribution
from ppl_mix.jobs.count_models import count_model, trial_roles
from ppl_mix.jobs.inputs import read_inputs, record_of
from ppl_mix.jobs.keys import checked_keys, only, read_keys
from ppl_mix.options import FORMULA_OPTIONS, KEYS, PLAN_OPTIONS, RUN_OPTIONS

if TYPE_CHECKING:
    from ppl_mix.mixed.model import MixedModel
    from ppl_mix.responder.model import ResponderModel
    from ppl_mix.results.group_fits import GroupFits
    from ppl_mix.study.result import Study
    from ppl_mix.trial.model import TrialModel


class Declaration(Mapping[str, Any]):
    """An analysis from file to calls: columns, options, priors, method and seed.

    It is a mapping of plain data, and is what ``ppl-mix fit --model`` reads and every run writes.

    Parameters
    ----------
    **keys
        The arguments of :func:`read_counts`, of :class:`ResponderModel` or :class:`TrialModel` (or
        ``formula``, ``family``, ``link`` and ``weights``, for a :class:`MixedModel`) and of
        :func:`fit`; ``by``; ``frozen``, a folder of results whose fits are to be applied
        to the table as by :meth:`TrialFit.apply_to`; the report's ``truth``, ``means``,
        ``bootstrap`` and ``predict``; and the analysis plan, which is the arguments of
        :func:`analyse`. A prior is a table, such as
        ``priors={"pi": {"distribution": "Beta", "alpha": 8, "beta": 2}}``.

    Raises
    ------
    InputError
        For an unknown key, with the nearest valid one, or for a value of the wrong kind.

    Examples
    --------
    >>> import ppl_mix
    >>> declared = ppl_mix.Declaration(level="subject", seed=1)
    >>> print(str(declared).strip())
    level = "subject"
    seed = 1
    """

    def __init__(self, /, **keys: Any) -> None:
        self._keys = checked_keys(keys)
        if only(self, ["family", "link"]):
            from ppl_mix.mixed.outcomes import outcome_named

            outcome_named(self.get("family", "gaussian"), self.get("link"))
        if plan := only(self, PLAN_OPTIONS):
            from ppl_mix.study.plan import Plan

            Plan(**plan)
        if "exclusions" in self:
            from ppl_mix.trial_table.exclusions import checked_rules

            checked_rules(self["exclusions"])
        self._priors = {k: distribution(k, table) for k, table in self.get("priors", {}).items()}

    def __getitem__(self, key: str) -> Any:
        return self._keys[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __repr__(self) -> str:
        return tomli_w.dumps(only(self, KEYS))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Declaration":
        """Read a declaration from a TOML file.

        Parameters
        ----------
        path : str or path
            The TOML file. Nothing in it is run as code.

        Returns
        -------
        Declaration

        Examples
        --------
        >>> import ppl_mix
        >>> declared = ppl_mix.Declaration(level="subject", seed=1)
        >>> declared.save("model.toml")
        >>> ppl_mix.Declaration.load("model.toml")["level"]
        'subject'
        """
        return cls(**read_keys(Path(path)))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the declaration to a TOML file.

        Parameters
        ----------
        path : str or path
            The file to write.
        overwrite : bool
            Whether an existing file may be replaced.

        Returns
        -------
        None

        Examples
        --------
        >>> from pathlib import Path
        >>> import ppl_mix
        >>> declared = ppl_mix.Declaration(level="subject", seed=1)
        >>> declared.save("model.toml")
        >>> Path("model.toml").read_text().splitlines()
        ['level = "subject"', 'seed = 1']
        """
        with replacing(path, overwrite) as partial:
            partial.write_text(repr(self), "utf-8")

    def with_record(self, path: File | Sequence[File]) -> "Declaration":
        """Record which data file and which software an analysis uses.

        Parameters
        ----------
        path : str or path, or a list of them
            The data file, or several files that make up one table.

        Returns
        -------
        Declaration
            A copy whose key ``record`` holds the names and checksums of the files, tables of
            samples included, and the packages' versions.

        Examples
        --------
        >>> import ppl_mix
        >>> declared = ppl_mix.Declaration(level="subject", seed=1)
        >>> ppl_mix.simulate_trial(30, subsets=2, seed=1).to_csv("trial.csv", index=False)
        >>> declared.with_record("trial.csv")["record"]["file"]
        'trial.csv'
        """
        return Declaration(**{**self, "record": record_of(self, path)})

    def read_with_notes(self, path: File | Sequence[File]) -> tuple[pd.DataFrame, list[str]]:
        """Read a data file, and say how it was understood.

        Parameters
        ----------
        path : str or path, or a list of them
            The data file, or several files that make up one table.

        Returns
        -------
        table : pandas.DataFrame
            The same as `read` returns.
        notes : list of str
            A sentence for each thing that was recognised in the file.

        Examples
        --------
        >>> import ppl_mix
        >>> declared = ppl_mix.Declaration(level="subject", seed=1)
        >>> ppl_mix.simulate_trial(30, subsets=2, seed=1).to_csv("trial.csv", index=False)
        >>> table, notes = declared.read_with_notes("trial.csv")
        >>> notes[0].split(":")[0]
        'Layout tidy'
        """
        sheet = read_inputs(self, path)
        return sheet.table, sheet.notes

    def read(self, path: File | Sequence[File]) -> pd.DataFrame:
        """Read a data file with the declared layout, columns and encoding.

        Parameters
        ----------
        path : str or path, or a list of them
            The data file, or several files that make up one table.

        Returns
        -------
        pandas.DataFrame
            A tidy table of counts or, if the declaration has a ``formula``, the table as it stands.

        Examples
        --------
        >>> import ppl_mix
        >>> declared = ppl_mix.Declaration(level="subject", seed=1)
        >>> ppl_mix.simulate_trial(30, subsets=2, seed=1).to_csv("trial.csv", index=False)
        >>> declared.read("trial.csv").shape
        (120, 7)
        """
        (sheet := read_inputs(self, path)).warn_of_doubts()
        return sheet.table

    def model(self, table: pd.DataFrame) -> "ResponderModel | TrialModel | MixedModel":
        """Make the declared model for a table.

        Parameters
        ----------
        table : pandas.DataFrame
            The whole table, or the rows of one group.

        Returns
        -------
        ResponderModel, TrialModel or MixedModel
            A table of counts gets a :class:`TrialModel`, unless an option, a method or a prior is
            declared that only a :class:`ResponderModel` has.

        Examples
        --------
        >>> import ppl_mix
        >>> declared = ppl_mix.Declaration(level="subject", seed=1)
        >>> type(declared.model(ppl_mix.simulate_trial(30, seed=1))).__name__
        'ResponderModel'
        """
        if "formula" in self:
            from ppl_mix.mixed.model import MixedModel

            return MixedModel(data=table, **only(self, FORMULA_OPTIONS), priors=self._priors)
        return count_model(table, self, self._priors)

    def run_options(self) -> dict[str, Any]:
        """Return the declared arguments of :func:`fit`.

        Returns
        -------
        dict
            The keyword arguments, without the method.

        Examples
        --------
        >>> import ppl_mix
        >>> declared = ppl_mix.Declaration(level="subject", seed=1)
        >>> declared.run_options()
        {'seed': 1}
        """
        return only(self, ["seed", *RUN_OPTIONS])

    def fit(self, table: pd.DataFrame, **where: Any) -> "GroupFits":
        """Fit each declared group of a table. Without ``by``, the one fit's key is ``()``.

        Parameters
        ----------
        table : pandas.DataFrame
            As `read` gives it.
        **where
            ``cores``, ``scheduler``, ``folder``, ``overwrite``, ``progress`` and ``when_done``, as
            in :func:`fit_by`.

        Returns
        -------
        GroupFits

        Examples
        --------
        >>> import ppl_mix
        >>> declared = ppl_mix.Declaration(level="subject", seed=1)
        >>> fits = declared.fit(ppl_mix.simulate_trial(30, subsets=2, seed=1))
        >>> fits[()].converged
        True
        """
        if "frozen" in self:
            from ppl_mix.jobs.frozen import apply_by

            kept = only(where, ["folder", "overwrite", "cores"])
            return apply_by(table, self, **kept)
        options = self.run_options() | only(self, ["method"]) | where
        from ppl_mix.jobs.fit_by import fit_by

        return fit_by(table, self.get("by", []), self.model, **options)

    def analyse(self, source: Any, *, samples: Any = None) -> "Study":
        """Apply the declared analysis plan, as :func:`ppl_mix.analyse` does.

        Parameters
        ----------
        source : TrialFit or pandas.DataFrame
            A fit that was made under the same exclusions, or a table as `read` gives it.
        samples : str, path or pandas.DataFrame, optional
            A table of subjects to join first, such as the arms after unblinding.

        Returns
        -------
        Study

        Examples
        --------
        >>> import ppl_mix
        >>> plan = ppl_mix.Declaration(arm="arm", rule="fisher", endpoints=["IFNg"])
        >>> study = plan.analyse(ppl_mix.simulate_whole_trial(20, subsets=2, seed=1))
        >>> len(study.rates)
        16
        """
        options = only(self, ["arm", "fdr", *PLAN_OPTIONS])
        if isinstance(source, pd.DataFrame):
            options |= only(self, ["positive_control"]) | {"columns": trial_roles(self)}
        from ppl_mix.study.analysis import analyse

        return analyse(source, **options, exclusions=self.get("exclusions", {}), samples=samples)
