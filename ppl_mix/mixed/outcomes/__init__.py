"""The distributions of a mixed model's outcome, which lme4 calls families.

Each module here, other than `base`, is named after a family and defines its class as ``OUTCOME``.
Adding a module adds the family to every method.
"""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from ppl_mix.errors import check_choice
from ppl_mix.mixed.outcomes.base import Outcome


@cache
def _names() -> list[str]:
    return [module.name for module in iter_modules(__path__) if module.name != "base"]


def outcome_named(family: str, link: str | None = None) -> Outcome:
    """Return a family with a link, which by default is the family's usual one."""
    check_choice("family", family, _names())
    kind = import_module(f"{__name__}.{family}").OUTCOME
    if link is not None:
        check_choice(f"For the {family} family, link", link, kind.links)
    return kind(family, link or next(iter(kind.links)))
