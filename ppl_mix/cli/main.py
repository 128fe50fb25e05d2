"""The entry point."""

import gc
import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from ppl_mix.cli.arguments import make_parser
from ppl_mix.errors import InputError

SOME_FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130


def _show(message: object, *_: object, **__: object) -> None:
    print(f"ppl-mix: warning: {message}", file=sys.stderr)


def _imported(command: str) -> ModuleType:
    """A command's module. The garbage collector is kept from searching PyMC's many objects."""
    gc.disable()
    try:
        return import_module(f"ppl_mix.cli.{command}")
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        arguments = make_parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.showwarning = _show
            # Our dependencies' notices of coming changes are for programmers, not for this user.
            for kind in (FutureWarning, DeprecationWarning, PendingDeprecationWarning):
                warnings.simplefilter("ignore", kind)
            return int(_imported(arguments.command).run(arguments))
    except (InputError, OSError) as error:
        print(f"ppl-mix: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("ppl-mix: interrupted", file=sys.stderr)
        return INTERRUPTED
    finally:
        gc.unfreeze()
