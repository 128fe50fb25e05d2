"""Draw the report's figures of the finished groups while the other groups are being fitted."""

from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

from ppl_mix.jobs.reports import Studies, entry_of_file
from ppl_mix.jobs.saved_groups import fit_path
from ppl_mix.jobs.workers import start_pool
from ppl_mix.report.parts import Choices

_MOST_HELPERS = 3  # a group's figures take about as long as its fit, so few can keep up


class Drafts:
    """The report's entries for the fits in `folder`, of which the first `detailed` have figures."""

    def __init__(self, folder: Path, choices: Choices, detailed: int, helpers: int) -> None:
        self.folder, self.choices, self.detailed = folder, choices, detailed
        self.pool = start_pool(min(helpers, _MOST_HELPERS)) if helpers > 0 else None
        self.begun: dict[tuple, Future] = {}

    def begin(self, key: tuple) -> None:
        """Hand a group's saved fit to a helper process."""
        if self.pool and len(self.begun) < self.detailed:
            with suppress(RuntimeError):  # the pool is broken, so this process will do the work
                path = fit_path(self.folder, key)
                self.begun[key] = self.pool.submit(entry_of_file, path, self.choices.of_group(key))

    def entries(self, studies: Studies) -> dict[tuple, dict[str, Any]]:
        """Return the entries in the order of the groups, and make those that no helper has."""
        found = {}
        for k, key in reversed(list(enumerate(studies.fits))):
            detailed, draft = k < self.detailed, self.begun.get(key)
            # A helper's error is met again here, where it reaches the user.
            ready = draft and detailed and not draft.cancel() and not draft.exception()
            found[key] = draft.result() if draft and ready else studies.entry(key, detailed)
        return dict(reversed(found.items()))

    def close(self) -> None:
        """End the helper processes."""
        if self.pool:
            self.pool.shutdown(kill_workers=True)
