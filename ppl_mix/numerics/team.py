"""Share the pieces of a short job among threads that stay inside compiled code.

A job takes microseconds, far less than it takes to wake a thread, so the helpers watch a board on
which the leader posts each job. Any member may claim any piece. The leader therefore never waits
for a helper that has no core, and the result does not depend on who did what.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from ppl_mix.numerics.arrays import Integers
from ppl_mix.numerics.jit import callback, compiling_aside, kernel
from ppl_mix.numerics.reference import reference_to

_NUMBER, KIND, _MEMBERS, _ENDED, _ADDRESS = range(5)
_CLAIMED, _DONE = range(2)
_PIECES_A_MEMBER = 2  # with fewer, threads would spend more on waiting than they save
_LINE = 16  # words between two pieces' entries, so that they do not share a cache line


class Team(NamedTuple):
    """The board of one chain."""

    notice: Integers  # [_NUMBER...]: of the latest job, and of the team
    pieces: Integers  # [piece, claimed or done]: the number of the latest job for which it was


def new_team(pieces: int) -> Team:
    """Make the board for jobs of so many pieces."""
    return Team(np.zeros(_LINE, np.int64), np.zeros((pieces, _LINE), np.int64))


class TeamKernel:
    """Calls an entry whose team shares a job. The entry's last argument is the member's number.

    `job` does one piece, given a reference to `shared`. `example` is some value of the entry's
    other arguments, for which it is compiled while another process compiles the job.
    """

    def __init__(self, entry: Any, job: Any, shared: Any, team: Team, *example: Any) -> None:
        self.entry, self.shared, self.team = entry, shared, team
        signature = types.void(reference_to(shared), types.int64)
        with compiling_aside(job, signature):
            team.notice[_ENDED] = 1
            entry(shared, *example, 1)  # as a helper, who finds that the work has ended
        self.job = callback(job, signature)
        team.notice[_ADDRESS] = getattr(self.job, "address", id(job))
        _PLAIN_JOBS[id(job)] = job

    def __call__(self, threads: int, *arguments: Any) -> None:
        """Lead in this thread, with helpers if there are `threads` and enough pieces for them."""
        most = 1 if config.DISABLE_JIT else len(self.team.pieces) // _PIECES_A_MEMBER
        notice, work = self.team.notice, partial(self.entry, self.shared, *arguments)
        notice[_MEMBERS], notice[_ENDED] = max(min(threads, most), 1), 0
        helpers = [threading.Thread(target=work, args=(k,)) for k in range(1, notice[_MEMBERS])]
        try:
            for helper in helpers:
                helper.start()
            work(0)
        finally:
            notice[_ENDED] = 1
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


def _call(_: Any, address: Any, shared: Any, piece: Any) -> Any:
    """Call the compiled function at an address with the shared argument and a piece."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in arguments[1:]])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return types.none(types.int64, shared, types.int64), generate


_PLAIN_JOBS: dict[int, Any] = {}  # without the compiler, by the number that stands for an address
_do: Any = (
    (lambda address, *arguments: _PLAIN_JOBS[address](*arguments))
    if config.DISABLE_JIT
    else intrinsic(_call)
)


@kernel
def _work(team: Team, shared: Any, member: int, number: int) -> None:
    """Do all pieces of a job that no other member has claimed, one's own share first."""
    count = len(team.pieces)
    for turn in range(count):
        piece = (member * count // team.notice[_MEMBERS] + turn) % count
        entry = team.pieces[piece]
        if _beyond(entry, _CLAIMED, number) < 0 and _advance(entry, _CLAIMED, number):
            _do(team.notice[_ADDRESS], shared, piece)
            _advance(entry, _DONE, number)


@kernel
def lead(team: Team, shared: Any, kind: int) -> None:
    """Post a job, work on it, and return when all of its pieces are done."""
    team.notice[KIND], number = kind, team.notice[_NUMBER] + 1
    _advance(team.notice, _NUMBER, number)
    _work(team, shared, 0, number)
    for piece in range(len(team.pieces)):
        while _beyond(team.pieces[piece], _DONE, number):
            pass


@kernel
def help_out(team: Team, shared: Any, member: int) -> None:
    """Work on the leader's jobs until it has ended."""
    number = 0
    while not _beyond(team.notice, _ENDED, 0):
        ahead = _beyond(team.notice, _NUMBER, number)
        if ahead:
            number += ahead
            _work(team, shared, member, number)
