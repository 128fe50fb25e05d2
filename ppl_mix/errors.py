"""What the package raises and warns, and the checks that many parts share."""

import difflib
import numbers
from collections.abc import Collection, Iterable
from typing import Any


class InputError(ValueError):
    """A table, formula or option cannot be used. The message names the cause.

    It is a kind of ``ValueError``.

    Examples
    --------
    >>> import ppl_mix
    >>> try:
    ...     ppl_mix.simulate_trial(subjects=0)
    ... except ppl_mix.InputError as error:
    ...     print(error)
    subjects must be a whole number of at least 1, not 0.
    """


class FitWarning(UserWarning):
    """A result needs care: the fit did not converge, ended on a boundary, or left rows out.

    Examples
    --------
    >>> import warnings
    >>> import ppl_mix
    >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", ppl_mix.FitWarning)
    ...     fit = ppl_mix.fit(model, draws=3, seed=1)
    >>> print(caught[-1].message)
    There are too few draws to check convergence. Raise draws.
    """


def listing(names: Iterable[Any], most: int = 8) -> str:
    """Names in quotes, cut short if they are many."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def counted(number: int, noun: str) -> str:
    """Write a number with its noun, which is plural unless the number is one."""
    return f"{number:,} {noun}{'s' if number != 1 else ''}"


def needs_extra(purpose: str, extra: str) -> str:
    """Word the hint for an optional dependency that is not installed."""
    return f"{purpose} needs the extra {extra!r}: pip install '.[{extra}]' in ppl_mix's checkout."


def suggestion(name: Any, valid: Iterable[Any]) -> str:
    """A sentence that offers the valid name nearest to `name`, or else all of them."""
    names = {str(each).lower(): each for each in valid}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    if close:
        return f"Did you mean {listing([names[close[0]]])}?"
    return f"Choose from {listing(names.values(), 20)}." if names else "There are none."


def check_known(given: Iterable[Any], valid: Collection[Any], complaint: str) -> None:
    """Refuse the first name that is not valid, in a message that begins with `complaint`."""
    if unknown := [name for name in given if name not in valid]:
        raise InputError(f"{complaint} {unknown[0]!r}. {suggestion(unknown[0], valid)}")


def check_choice(option: str, value: Any, valid: Iterable[Any]) -> None:
    """Refuse a value that an option does not take."""
    valid = list(valid)
    if not any(type(value) is type(each) and value == each for each in valid):
        choices = ", ".join(repr(each) for each in valid)
        raise InputError(f"{option} cannot be {value!r}. It takes {choices}.")


def check_count(option: str, value: Any, least: int) -> Any:
    """Refuse anything but None or a whole number of at least `least`, and return it."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # every number that is typed in R arrives as a float
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if value is not None and not (whole and value >= least):
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return value


def reason(error: BaseException) -> str:
    """Why something failed, with the kind of error unless it is plain bad input."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def check_fdr(fdr: float) -> None:
    """Refuse a false discovery rate that is not a proportion."""
    if not isinstance(fdr, numbers.Real) or not 0.0 <= fdr <= 1.0:
        raise InputError(f"fdr must be between 0 and 1, such as 0.05 for 5%, not {fdr!r}.")
