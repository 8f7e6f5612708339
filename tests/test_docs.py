"""Every code block of the README and docs runs, page by page, and every link leads somewhere."""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
# The full studies take many minutes; these arguments make the same commands quick.
QUICK = {
    "benchmarks.simulations": ["methods", "--draws", "2", "--processes", "1"],
    "benchmarks.speed": ["solvers", "--rows", "20000", "--repeats", "1"],
}


def run_command(line):
    words = shlex.split(line, comments=True)
    if "venv" in words or "pip" in words:
        # Installing is left to CI, which runs the README's test command as it stands.
        if line.endswith("hdfe-iols demo"):
            run_command("hdfe-iols demo")
        return
    if words[0] == "hdfe-iols":
        words = ["python", "-m", "hdfe_iols", *words[1:]]
    assert words[:2] == ["python", "-m"], f"this test cannot run {line!r}"
    done = subprocess.run(
        [sys.executable, *words[1:], *QUICK.get(words[2], [])],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout


def steady(text):
    """Without the residual of the equations, whose digits are rounding."""
    return re.sub(r"hold to \S+", "", text).split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, printed = {"__name__": "__main__"}, ""
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        assert language in ("python", "bash", "text", "math")
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(code, page.name, "exec"), names)
            printed = output.getvalue()
        elif language == "bash":
            for line in code.splitlines():
                run_command(line)
        elif language == "text":
            assert steady(code) == steady(printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    text = BLOCK.sub("", page.read_text("utf-8"))
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", text):
        name, _, anchor = target.partition("#")
        file = page.parent / name if name else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page_and_ci_runs_its_test_command():
    readme = PAGES[0].read_text("utf-8")
    assert all(f"docs/{page.name}" in readme for page in PAGES[1:])
    [command] = [line for line in readme.splitlines() if "bin/pytest" in line]
    assert command in (ROOT / ".ci" / "run").read_text()
