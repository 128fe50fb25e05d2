"""A whole analysis as plain data, which TOML can hold and which cannot run code."""

import hashlib
import os
import platform
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from ppl_mix.constants import FDR, RESPONDER_OPTIONS, ROLES, TRIAL_OPTIONS, TRIAL_ROLES, flag
from ppl_mix.data import formats
from ppl_mix.data.cells import respell, warn_of_stray_text
from ppl_mix.data.dates import with_dates
from ppl_mix.data.formulas.design import Terms
from ppl_mix.data.formulas.mixed import MixedFormula
from ppl_mix.data.layouts import to_tidy
from ppl_mix.data.tables import read_sheet, with_types
from ppl_mix.data.writing import replacing
from ppl_mix.distributions.prior_tables import distribution
from ppl_mix.errors import InputError, check_fdr, suggestion
from ppl_mix.jobs.count_models import count_model, trial_names
from ppl_mix.jobs.fit_by import fit_by
from ppl_mix.mixed.model import MixedModel
from ppl_mix.mixed.outcomes import outcome_named
from ppl_mix.responder.model import ResponderModel
from ppl_mix.results.group_fits import GroupFits
from ppl_mix.trial.model import TrialModel

_NUMBER, _NAMES = (float, int), (str, list)
_FILE = {"encoding": str, "sheet": str, "decimal": str}
_LAYOUT = {"layout": str, "columns": dict, "control": _NAMES}
_COLUMNS = ROLES | TRIAL_ROLES
_FOR_FORMULAS = ("family", "link", "weights")
_RUN = {
    **dict.fromkeys(["draws", "tune", "chains", "thin", "max_iterations", "points"], int),
    **dict.fromkeys(["keep_latent", "centred", "posterior_mode", "blocked", "reweight"], bool),
    **dict.fromkeys(["target_accept", "tolerance"], _NUMBER),
    **dict.fromkeys(["e_step", "covariance_update"], str),
}
KEYS: dict[str, Any] = {
    **_FILE,
    **_LAYOUT,
    "by": _NAMES,
    **dict.fromkeys(RESPONDER_OPTIONS, str),
    **dict.fromkeys(["overdispersion", "zero_inflated", "screen"], bool),
    "replicates": (bool, *_NAMES),
    "known_negative": (dict, str),
    "positive_control": (bool, *_NAMES),
    **dict.fromkeys(["formula", *_FOR_FORMULAS], str),
    **{"priors": dict, "method": str, "seed": int},
    **_RUN,
    **{"fdr": _NUMBER, "arm": str, "truth": str, "record": dict},
}
_FOR_RESPONDERS = (*_LAYOUT, *RESPONDER_OPTIONS, *TRIAL_OPTIONS, "arm", "truth")
_WORDS = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list of names",
    dict: "a table",
}
_PACKAGES = ("ppl-mix", "pymc", "pytensor", "arviz", "numba", "numpy", "scipy", "pandas")
_LARGEST = 10**6  # bytes


def _checked(key: str, value: Any) -> Any:
    if key not in KEYS:
        hint = "It belongs under [columns]." if key in _COLUMNS else suggestion(key, KEYS)
        raise InputError(f"A declaration has no key {key!r}. {hint}")
    value = list(value) if isinstance(value, tuple) else value
    kinds = KEYS[key] if isinstance(KEYS[key], tuple) else (KEYS[key],)
    names = list(value.values()) if key == "columns" and isinstance(value, dict) else []
    names = value if isinstance(value, list) else names
    if isinstance(value, dict) and key in ("columns", "priors"):
        for stray in value.keys() & KEYS.keys():
            raise InputError(f"{stray} stands under [{key}]. Move it above the first heading.")
    if type(value) not in kinds or not all(isinstance(each, str) for each in names):
        wanted = "names of columns" if key == "columns" else " or ".join(_WORDS[x] for x in kinds)
        raise InputError(f"In a declaration, {key} must be {wanted}, not {value!r}.")
    return [value] if list in kinds and isinstance(value, str) else value


def _checksum(path: str | os.PathLike[str]) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Declaration(Mapping[str, Any]):
    """An analysis from file to calls: columns, options, priors, method and seed.

    It is a mapping of plain data, and is what ``ppl-mix fit --model`` reads and every run writes.

    Parameters
    ----------
    **keys
        The arguments of :func:`read_counts`, of :class:`ResponderModel` or :class:`TrialModel` (or
        ``formula``, ``family``, ``link`` and ``weights``, for a :class:`MixedModel`) and of
        :func:`fit`; ``by``; and the report's ``fdr``, ``arm`` and ``truth``. A prior is a table,
        such as ``priors={"pi": {"distribution": "Beta", "alpha": 8, "beta": 2}}``.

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
        self._keys = {key: _checked(key, x) for key, x in keys.items() if x is not None}
        for key in self._only(_FOR_RESPONDERS) if "formula" in self else ():
            raise InputError(f"{key} ({flag(key)}) is for responder models, not for a formula.")
        for key in () if "formula" in self else self._only(_FOR_FORMULAS):
            raise InputError(f"{key} ({flag(key)}) needs a formula (--formula).")
        outcome_named(self.get("family", "gaussian"), self.get("link"))
        for role in self.get("columns", {}).keys() - _COLUMNS:
            raise InputError(f"[columns] has no key {role!r}. {suggestion(role, _COLUMNS)}")
        for other in [*self._only(TRIAL_OPTIONS), *trial_names(self)]:
            for key in self._only(RESPONDER_OPTIONS):
                raise InputError(
                    f"{key} ({flag(key)}) is for a model of one antigen, and {other} "
                    f"({flag(other)}) for a model of the whole trial. Leave one of them out."
                )
        check_fdr(self.get("fdr", FDR))
        self._priors = {k: distribution(k, table) for k, table in self.get("priors", {}).items()}

    def __getitem__(self, key: str) -> Any:
        return self._keys[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __repr__(self) -> str:
        return tomli_w.dumps(self._only(KEYS))

    def _only(self, keys: Any) -> dict[str, Any]:
        return {key: self[key] for key in keys if key in self}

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
        if len(raw := formats.read_bytes(path := Path(path))) > _LARGEST:
            raise InputError(f"{path} is too large to be a declaration: the limit is 1 MB.")
        try:
            return cls(**tomllib.loads(formats.decode(raw, path)))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"{path} is not valid TOML: {error}.") from None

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

    def with_record(self, path: str | os.PathLike[str]) -> "Declaration":
        """Record which data file and which software an analysis uses.

        Parameters
        ----------
        path : str or path
            The data file.

        Returns
        -------
        Declaration
            A copy whose key ``record`` holds the file's name and checksum and the packages'
            versions.

        Examples
        --------
        >>> import ppl_mix
        >>> declared = ppl_mix.Declaration(level="subject", seed=1)
        >>> ppl_mix.simulate_trial(30, subsets=2, seed=1).to_csv("trial.csv", index=False)
        >>> declared.with_record("trial.csv")["record"]["file"]
        'trial.csv'
        """
        versions = {"python": platform.python_version()} | {x: version(x) for x in _PACKAGES}
        name = os.fsencode(Path(path).name).decode(errors="replace")
        record = {"file": name, "sha256": _checksum(path), "versions": versions}
        return Declaration(**{**self, "record": record})

    def read_with_notes(self, path: str | os.PathLike[str]) -> tuple[pd.DataFrame, list[str]]:
        """Read a data file, and say how it was understood.

        Parameters
        ----------
        path : str or path
            The data file.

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
        sheet = read_sheet(path, **self._only(_FILE))
        if self.get("record", {}).get("sha256") not in (None, _checksum(path)):
            warnings.warn(f"{path} is not the file that this declaration was run on.", stacklevel=3)
        labels = [*self.get("by", []), *self._only(["arm"]).values()]
        if "formula" in self:
            formula = MixedFormula(self["formula"])
            labels += [name for each in formula.grouping for name in each.columns]
            named = [x for each in formula.expressions for x in each.columns if x != "."]
            named += self._only(["weights"]).values()
            table = with_types(sheet.table, sheet.decimal, labels)
        else:
            layout = self._only(_LAYOUT)
            layout["columns"] = {k: x for k, x in self.get("columns", {}).items() if k in ROLES}
            table = to_tidy(sheet, **layout, labels=[*labels, *trial_names(self).values()])
            formulas = self._only(["baseline", "response"]).values()
            named = [name for text in formulas for name in Terms(text).columns]
            named += self._only(["truth"]).values()
            named += self["replicates"] if isinstance(self.get("replicates"), list) else []
        table = respell(table, [*labels, *named])
        if "formula" in self:
            used = [x for each in formula.with_dot(table).predictors for x in each.columns]
            table = with_dates(
                table, dict.fromkeys(x for x in used if x not in labels), sheet.notes
            )
        for name in dict.fromkeys(x for x in named if x not in labels):
            warn_of_stray_text(table[name], sheet.decimal)
        return table, sheet.notes

    def read(self, path: str | os.PathLike[str]) -> pd.DataFrame:
        """Read a data file with the declared layout, columns and encoding.

        Parameters
        ----------
        path : str or path
            The data file.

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
        return self.read_with_notes(path)[0]

    def model(self, table: pd.DataFrame) -> ResponderModel | TrialModel | MixedModel:
        """Make the declared model for a table.

        Parameters
        ----------
        table : pandas.DataFrame
            The whole table, or the rows of one group.

        Returns
        -------
        ResponderModel, TrialModel or MixedModel
            A table of counts gets a :class:`TrialModel` if one of its options is declared, or if
            the table has several antigens, parents or visits and no option of a
            :class:`ResponderModel` is declared.

        Examples
        --------
        >>> import ppl_mix
        >>> declared = ppl_mix.Declaration(level="subject", seed=1)
        >>> type(declared.model(ppl_mix.simulate_trial(30, seed=1))).__name__
        'ResponderModel'
        """
        if "formula" in self:
            return MixedModel(
                self["formula"], table, **self._only(_FOR_FORMULAS), priors=self._priors
            )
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
        return self._only(["seed", *_RUN])

    def fit(self, table: pd.DataFrame, **where: Any) -> GroupFits:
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
        options = self.run_options() | self._only(["method"]) | where
        return fit_by(table, self.get("by", []), self.model, **options)
