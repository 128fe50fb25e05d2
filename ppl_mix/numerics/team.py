"""Share the pieces of a short job among threads that stay inside compiled code.

A job takes microseconds, far less than it takes to wake a thread, so the helpers watch a board on
which the leader posts each job. Any member may claim any piece. The leader therefore never waits for
a helper that has no core, and the result does not depend on who did what.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from ppl_mix.numerics.arrays import Integers
from ppl_mix.numerics.jit import kernel

_NUMBER, KIND, _MEMBERS, _ENDED = range(4)
_CLAIMED, _DONE = range(2)
_LINE = 16  # words between two pieces' entries, so that they do not share a cache line


class Team(NamedTuple):
    """The board of one chain."""

    notice: Integers  # the latest job's number and kind, the team's size, and whether it has ended
    pieces: Integers  # [piece, claimed or done]: the number of the latest job for which it was


def new_team(pieces: int) -> Team:
    """Make the board for jobs of so many pieces."""
    return Team(np.zeros(_LINE, np.int64), np.zeros((pieces, _LINE), np.int64))


def run_team(team: Team, members: int, work: Callable[[int], None]) -> None:
    """Call `work` with each member's number. Member 0 leads, in this thread."""
    members = 1 if config.DISABLE_JIT else min(members, len(team.pieces))
    team.notice[_MEMBERS], team.notice[_ENDED] = members, 0
    helpers = [threading.Thread(target=work, args=(k,)) for k in range(1, members)]
    try:
        for helper in helpers:
            helper.start()
        work(0)
    finally:
        team.notice[_ENDED] = 1
        for helper in helpers:
            if helper.is_alive():
                helper.join()


def _atomic(plain: Callable[..., Any], result: Any, emit: Callable[..., Any]) -> Any:
    """Make an operation on one entry of an array, which other threads see in program order."""

    def typed(_: Any, words: Any, k: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            array = context.make_array(words)(context, builder, arguments[0])
            place = cgutils.get_item_pointer(context, builder, words, array, [arguments[1]])
            return emit(builder, place, arguments[2])

        return result(words, types.int64, types.int64), generate

    return plain if config.DISABLE_JIT else intrinsic(typed)


def _plain_advance(words: Integers, k: int, value: int) -> bool:
    if advanced := bool(words[k] == value - 1):
        words[k] = value
    return advanced


def _emit_advance(builder: Any, place: Any, value: Any) -> Any:
    before = builder.sub(value, value.type(1))
    return builder.extract_value(builder.cmpxchg(place, before, value, "seq_cst"), 1)


# Raise an entry to a value, if it is one less, and say whether it was.
_advance = _atomic(_plain_advance, types.boolean, _emit_advance)
# Read an entry, less a value.
_beyond = _atomic(
    lambda words, k, value: words[k] - value,
    types.int64,
    lambda builder, place, value: builder.sub(builder.load_atomic(place, "acquire", 8), value),
)


@kernel
def post(team: Team, kind: int) -> int:
    """Post a job, and return its number."""
    team.notice[KIND], number = kind, team.notice[_NUMBER] + 1
    _advance(team.notice, _NUMBER, number)
    return number


@kernel
def next_job(team: Team, last: int) -> int:
    """Wait for a job after the `last`, and return its number, or -1 if the leader has ended."""
    while not _beyond(team.notice, _ENDED, 0):
        ahead = _beyond(team.notice, _NUMBER, last)
        if ahead:
            return last + ahead
    return -1


@kernel
def claim(team: Team, member: int, number: int, turn: int) -> int:
    """Try for a piece of a job, and return it or -1. A member's first turns are its own pieces."""
    count = len(team.pieces)
    piece = (member * count // team.notice[_MEMBERS] + turn) % count
    entry = team.pieces[piece]
    return (
        piece if _beyond(entry, _CLAIMED, number) < 0 and _advance(entry, _CLAIMED, number) else -1
    )


@kernel
def finish(team: Team, piece: int, number: int) -> None:
    """Say that a piece is done."""
    _advance(team.pieces[piece], _DONE, number)


@kernel
def wait_for(team: Team, number: int) -> None:
    """Wait until all pieces of a job are done."""
    for piece in range(len(team.pieces)):
        while _beyond(team.pieces[piece], _DONE, number):
            pass
