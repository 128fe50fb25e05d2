"""A folder of results survives a full disk, a kill and a second run."""

import errno
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import ppl_mix
from ppl_mix.cli import folder
from tests.support import run, started

SHORT = ["--draws", 40, "--tune", 40, "--chains", 2, "--cores", 1, "--detailed", 0]


def shown(out):
    paths = [x.relative_to(out) for x in out.rglob("*") if x.is_file()]
    return {x: (out / x).read_bytes() for x in paths if not x.parts[0].startswith(".")}


@pytest.fixture
def command(tmp_path):
    """A command whose results are in the folder already."""
    ppl_mix.simulate_trial(20, subsets=2, seed=1).to_csv(tmp_path / "counts.csv", index=False)
    words = ["fit", tmp_path / "counts.csv", "--out", tmp_path / "out"]
    assert run(*words, *SHORT, "--seed", 1) == 0
    return words


def under_a_limit(*words):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (32_000, 32_000))

    words = [sys.executable, *map(str, words)]
    return subprocess.run(words, preexec_fn=limit, capture_output=True, text=True, check=False)


def test_a_full_disk_gives_one_line_and_leaves_the_old_results(command, tmp_path):
    before = shown(out := tmp_path / "out")
    done = under_a_limit("-m", "ppl_mix", *command, *SHORT, "--seed", 2, "--overwrite")
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1, done.stderr
    assert shown(out) == before and not list(out.rglob("*.partial"))
    save = f"import ppl_mix; ppl_mix.load({str(out / 'fits/fit.nc')!r}).save({str(out / 'x.nc')!r})"
    done = under_a_limit("-c", save)
    assert done.returncode == 1 and "OSError" in done.stderr and shown(out) == before


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_a_second_run_is_refused_and_a_stopped_one_leaves_the_old_results(
    command, stop, tmp_path, capsys
):
    before = shown(out := tmp_path / "out")
    endless = ["--tune", 10**7, "--cores", 1, "--seed", 2, "--overwrite"]
    with started("ppl_mix", *command, *endless) as process:
        while not (out / folder.STAGE / "declaration.toml").exists():
            assert process.poll() is None
            time.sleep(0.05)
        assert run(*command, *SHORT, "--seed", 3, "--overwrite") == 2
        assert "Another run is writing" in capsys.readouterr().err
        process.send_signal(stop)
        process.wait()
    assert shown(out) == before
    assert run(*command, *SHORT, "--seed", 3, "--overwrite") == 0
    assert shown(out).keys() == before.keys() and not (out / folder.STAGE).exists()
    assert ppl_mix.Declaration.load(out / "declaration.toml")["seed"] == 3


def staged(place):
    """Give a folder some old tables, and some new ones that are ready to replace them."""
    (stage := place / folder.STAGE).mkdir()
    for own, names in ((place, ["rates", "quality"]), (stage, ["rates", "summary"])):
        for name in names:
            (own / f"{name}.csv").write_text(own.name)
    (place / ".written").write_text("rates.csv quality.csv")


def test_a_file_that_another_program_holds_leaves_the_old_results_whole(tmp_path, monkeypatch):
    def as_on_windows(act):
        def refusing(path, *others, **named):
            if tmp_path / "quality.csv" in (path, *others):
                raise PermissionError(errno.EACCES, "The file is in use")
            return act(path, *others, **named)

        return refusing

    staged(tmp_path)
    before = shown(tmp_path)
    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, as_on_windows(getattr(Path, name)))
    with pytest.raises(ppl_mix.InputError, match=r"quality\.csv.*keeps its earlier results"):
        folder.publish(tmp_path)
    with folder.held(tmp_path):
        assert shown(tmp_path) == before


KILLED = """
import os, pathlib, signal, sys
from ppl_mix.cli import folder

replace, moves = pathlib.Path.replace, []
def dying(*paths):
    if len(moves) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
    moves.append(replace(*paths))
pathlib.Path.replace = dying
folder.publish(pathlib.Path(sys.argv[1]))
"""


@pytest.mark.parametrize("moves", [1, 3])
def test_a_run_that_is_killed_while_moving_its_files_is_completed_by_the_next(moves, tmp_path):
    staged(tmp_path)
    assert subprocess.call([sys.executable, "-c", KILLED, tmp_path, str(moves)]) == -9
    assert len(set(shown(tmp_path).values())) == 1
    with folder.held(tmp_path):
        assert {str(k): x for k, x in shown(tmp_path).items()} == dict.fromkeys(
            ["rates.csv", "summary.csv"], folder.STAGE.encode()
        )
