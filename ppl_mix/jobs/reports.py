"""The report of one fit or of many. A whole trial's is that of its study."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ppl_mix.constants import DETAILED_GROUPS, FDR
from ppl_mix.data.labels import listed
from ppl_mix.data.sources import read_samples
from ppl_mix.data.writing import check_free
from ppl_mix.errors import InputError, check_count, check_fdr, listing
from ppl_mix.families import family_named
from ppl_mix.jobs.inputs import read_new_rows
from ppl_mix.jobs.keys import only
from ppl_mix.options import PLAN_OPTIONS
from ppl_mix.report import documents
from ppl_mix.report.parts import Choices, Section, pictures_for
from ppl_mix.results.fit import Fit
from ppl_mix.results.group_fits import GroupFits
from ppl_mix.study.analysis import analysis_of_fit
from ppl_mix.study.fit_checks import trial_tables
from ppl_mix.study.plan import Plan
from ppl_mix.study.report import study_section
from ppl_mix.study.result import TABLES, Analysis
from ppl_mix.trial.result import TrialFit


def choices_of(declared: Mapping[str, Any]) -> Choices:
    """Return what a declaration asks of the report."""
    rows = read_new_rows(declared) if "predict" in declared else None
    # The subjects whom one group of many lacks are in the others.
    samples = [] if "by" in declared else declared.get("samples", [])
    return Choices(
        fdr=declared.get("fdr", FDR),
        arm=declared.get("arm"),
        truth=declared.get("truth"),
        plan=only(declared, PLAN_OPTIONS),
        new_rows=rows,
        samples=[read_samples(x, declared.get("encoding")) for x in samples if Path(x).exists()],
        lost_samples=[Path(x).name for x in samples if not Path(x).exists()],
        **only(declared, ["exclusions", "means", "bootstrap", "weights", "by"]),
    )


def plan_of(choices: Choices) -> Plan:
    """Return the analysis plan within those choices."""
    return Plan(arm=choices.arm, fdr=choices.fdr, **choices.plan)


def study_tables(study: Analysis) -> dict[str, pd.DataFrame]:
    """Return a study's tables, by the names of their files."""
    return {f"study_{name}": study.table(name) for name in TABLES if len(getattr(study, name))}


class Studies:
    """Some fits under the reader's choices. A fit's tables are made once, for all documents."""

    def __init__(self, fits: GroupFits, choices: Choices) -> None:
        self.fits, self.choices = fits, choices
        self._studies: dict[tuple, Analysis] = {}
        self._tables: dict[tuple, dict[str, pd.DataFrame]] = {}

    def _study(self, key: tuple, fit: Fit) -> Analysis | None:
        choices = self.choices
        if choices.means and not hasattr(fit, "marginal_means"):
            raise InputError("Only the fit of a mixed model has marginal means.")
        if not isinstance(fit, TrialFit):
            asked = [x for x in choices.plan if x != "reference" or not choices.means]
            if asked := asked + (["exclusions"] if choices.exclusions else []):
                raise InputError(f"Only the fit of a whole trial takes {listing(asked)}.")
            if "counts" not in fit.tables and (choices.arm, choices.truth) != (None, None):
                raise InputError("arm and truth are for the fits of responder models.")
            return None
        if key not in self._studies:
            study = analysis_of_fit(fit, plan_of(choices), choices.exclusions)
            self._studies = {
                key: replace(study, samples=choices.samples, lost_samples=choices.lost_samples)
            }
        return self._studies[key]

    def section(self, key: tuple, fit: Fit, detailed: bool) -> Section:
        """Make a fit's section. Unless it is `detailed`, it has only its words."""
        if study := self._study(key, fit):
            return study_section(study, detailed, self.choices.truth)
        choices = replace(self.choices, detailed=detailed, tables=partial(self.tables, key, fit))
        return family_named(fit.family_name).section(fit, choices)

    def entries(self, path: str | os.PathLike[str], detailed: int) -> dict[tuple, dict[str, Any]]:
        """Make all that a document shows of each fit. The first `detailed` have figures."""
        with pictures_for(path):
            return {
                key: documents.entry(self.section(key, fit, k < detailed), fit, k < detailed)
                for k, (key, fit) in enumerate(self.fits.items())
            }

    def tables(self, key: tuple, fit: Fit) -> dict[str, pd.DataFrame]:
        """Return the tables that the commands write for a fit, by the names of their files."""
        if study := self._study(key, fit):
            return trial_tables(study.fit, self.choices.fdr, self.choices.arm) | study_tables(study)
        if key not in self._tables:
            self._tables[key] = family_named(fit.family_name).tables(
                fit, self.choices.of_group(key)
            )
        return self._tables[key]


def write_report(
    fits: Fit | GroupFits,
    path: str | os.PathLike[str],
    *,
    fdr: float = FDR,
    arm: str | None = None,
    truth: str | None = None,
    title: str | None = None,
    notes: Sequence[str] = (),
    detailed: int = DETAILED_GROUPS,
    overwrite: bool = False,
    means: str | Sequence[str] | None = None,
    reference: Any = None,
) -> None:
    """Write a report as a page that needs no network, a Word document or an Excel workbook.

    It gives the answer first, and then tables, figures, diagnostics and a paragraph on the methods.
    For a whole trial under an analysis plan, use :func:`analyse` and :meth:`Study.write`.

    Parameters
    ----------
    fits : Fit or GroupFits
        Of any model.
    path : str or path
        The file to write. It is HTML unless its name ends in ``.docx`` or ``.xlsx``.
    fdr : float
        The false discovery rate of a responder model's calls.
    arm : str, optional
        A subject-level column by which to split its tables and figures.
    truth : str, optional
        A column of 0 and 1, by subject or by subject and subset, for ROC and FDR curves.
    title : str, optional
        The report's heading.
    notes : list of str
        Lines on the data, to follow the methods.
    detailed : int
        How many groups get tables and figures. All have a row in the overview.
    overwrite : bool
        Whether to replace an existing file.
    means : str or list of str, optional
        For a mixed model, the factors whose marginal means to add. The levels of the first are
        compared within those of the others.
    reference : optional
        The level of that first factor with which the others are compared.

    Returns
    -------
    None
        The report is written to `path`.

    Examples
    --------
    >>> from pathlib import Path
    >>> import ppl_mix
    >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
    >>> fit = ppl_mix.fit(model, "em", seed=1)
    >>> ppl_mix.write_report(fit, "report.html", title="Two clusters")
    >>> "<h1>Two clusters</h1>" in Path("report.html").read_text("utf-8")
    True
    """
    if not isinstance(fits, Fit | GroupFits):
        raise InputError(f"A report needs a Fit or GroupFits, not {type(fits).__name__}.")
    check_fdr(fdr)
    detailed = check_count("detailed", detailed, 0)
    check_free([Path(path)], overwrite)
    groups = GroupFits([], 0, members={(): fits}) if isinstance(fits, Fit) else fits
    plan = {} if reference is None else {"reference": reference}
    studies = Studies(groups, Choices(fdr, arm, truth, plan=plan, means=listed(means)))
    documents.write(groups, studies.entries(path, detailed), path, title, notes, overwrite)
