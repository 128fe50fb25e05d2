"""Follow the manual as a reader does: page after page, in one folder.

``python -m tests.manual`` rewrites every ``output`` block and picture from what the examples give.
A line of three dots in such a block stands for any lines. A block that has one is not rewritten.
"""

import io
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import textwrap
import warnings
from contextlib import ExitStack, chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt

import ppl_mix
from tests.support import ROOT, run, started

_NAV = re.findall(r"([\w-]+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
PAGES = [ROOT / "README.md", *(ROOT / "docs" / name for name in _NAV)]
_PICTURES = sorted((ROOT / "docs").glob("*.png"))
R_PAGE = ROOT / "docs" / "from-r.md"
# An example, and the output that is shown under it.
EXAMPLE = re.compile(
    r"^```(sh|python|r|toml)\n(.*?)^```\n(?:\n```output\n(.*?)^```\n)?", re.M | re.S
)
# Tests of their own run these commands.
SET_UP = re.compile(r"python3 -m venv|source |pip install|python -m (pytest|mkdocs|tests\.)")
REWRITE = "If the new output is right, run python -m tests.manual."
_LEFT_OUT = re.compile(r"^\.\.\.$", re.M)
_BETWEEN = "=== next example ==="


def commands(text):
    lines = text.replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def every_command(start):
    shell = [x[2] for page in PAGES for x in EXAMPLE.finditer(page.read_text()) if x[1] == "sh"]
    return [
        words for text in shell for words in commands(text) if " ".join(words).startswith(start)
    ]


def _shell(text, stack):
    for words in commands(text):
        if words[0] == "dask":
            stack.enter_context(started(*words[:-1]))
        elif words[0] == "ppl-mix":
            with redirect_stderr(sys.stdout):
                assert run(*words[1:]) == 0, sys.stdout.getvalue()
        elif not SET_UP.match(" ".join(words)):
            line = shlex.join(words).replace("'|'", "|")
            print(subprocess.check_output(line, shell=True, text=True), end="")


def _python(text, names):
    with warnings.catch_warnings():
        warnings.simplefilter("always", ppl_mix.FitWarning)
        warnings.showwarning = lambda message, kind, *_: print(f"{kind.__name__}: {message}")
        # Whether ArviZ doubts an importance weight depends on the draws.
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        exec(compile(text, "<manual>", "exec"), names)


def _in_r(examples):
    """Run all of a page's R in one session, with this Python where the page expects it."""
    Path(".venv").symlink_to(sys.prefix)
    script = f'\ncat("{_BETWEEN}\\n")\n'.join(["options(width = 100)", *examples])
    Path("session.R").write_text(script)
    settings = {k: v for k, v in os.environ.items() if not k.startswith("RETICULATE")}
    done = subprocess.run(
        ["Rscript", "session.R"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=settings | {"PYTHONUNBUFFERED": "1"},
    )
    assert done.returncode == 0, done.stdout
    return iter(done.stdout.split(_BETWEEN + "\n")[1:])


def _tidied(printed):
    """Wrap long sentences as a terminal would, and drop what depends on the moment."""
    lines = []
    for line in printed.splitlines():
        line = re.sub(r"^(sys|<sys>|<string>):\d+: ", "", line).rstrip()
        indent = " " * (len(line) - len(line.lstrip()) + 2)
        if not re.search("^Compiling for this machine|The scheduler has no workers yet", line):
            wrapped = textwrap.wrap(line, 100, subsequent_indent=indent, break_on_hyphens=False)
            lines += wrapped if len(line) > 100 else [line]
    return "\n".join(lines).strip("\n")


def follow(page):
    """Run a page's examples in the current folder. Yield each with what it printed."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port, names = str(probe.getsockname()[1]), {}
    examples, r_outputs = list(EXAMPLE.finditer(page.read_text())), None
    with ExitStack() as stack:
        stack.callback(plt.close, "all")
        for example in examples:
            kind, text, _ = example.groups()
            with redirect_stdout(printed := io.StringIO()):
                if kind == "sh":
                    _shell(text.replace("8786", port), stack)
                elif kind == "python":
                    _python(text, names)
                elif kind == "toml":  # its first line names the file
                    Path(text.split()[1]).write_text(text)
                else:
                    r_outputs = r_outputs or _in_r([x[2] for x in examples if x[1] == "r"])
                    print(next(r_outputs))
            yield example, _tidied(printed.getvalue())


def _comparable(example, output):
    """An output's words. What was fitted loses its numbers, which vary between processors."""
    if example[1] != "sh" or re.search(r"ppl-mix (fit|report|compare|demo)|results/", example[2]):
        output = re.sub(r"-?\d[\d.]*(e[+-]?\d+)?", "#", output)
        output = re.sub(r"(#\s+\w+)s\b", r"\1", output)  # "2 wells" may be "1 well"
    return " ".join(output.split())


def assert_as_shown(page):
    for example, output in follow(page):
        shown = [re.escape(_comparable(example, x)) for x in _LEFT_OUT.split(example[3] or "")]
        assert re.fullmatch(".*".join(shown), _comparable(example, output)), (
            f"In {page.name},\n{example[2]}\nprints\n{output}\n{REWRITE}"
        )


def _photograph(report, picture):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1000, "height": 1050})
        page.goto(report.resolve().as_uri())
        page.screenshot(path=picture)


def rewrite(pages):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for page in pages:
            text = page.read_text()
            for example, output in reversed(list(follow(page))):
                if _LEFT_OUT.search(example[3] or ""):
                    continue
                shown = f"```{example[1]}\n{example[2]}```\n"
                shown += f"\n```output\n{output}\n```\n" * bool(output)
                text = text[: example.start()] + shown + text[example.end() :]
            page.write_text(text)
        if (report := Path("results/report.html")).exists():
            _photograph(report, ROOT / "docs" / "report.png")
        for figure in filter(os.path.exists, (x.name for x in _PICTURES)):
            shutil.copy(figure, ROOT / "docs")


if __name__ == "__main__":
    rewrite([page for page in PAGES if page.name in sys.argv[1:]] or PAGES)
