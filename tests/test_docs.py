"""The code in the README and the docs runs, page by page, in a folder with only the files that the page names.

A comment on the line above a block says what to do with it:

    <!-- not run -->      skip this Python block, which would otherwise run
    <!-- file: NAME -->   save this block under that name
    <!-- run -->          run this block of `fastdot` commands, each of which must exit with 0
"""

import re
import shlex
import textwrap
from pathlib import Path
from typing import NamedTuple

import pytest

from fastdot.cli import main

ROOT = Path(__file__).parents[1]
FILES = {
    "tutorial.md": ["ring_phantom/*"],
    "tutorial-recording.md": ["snirf/neuro_run01.snirf", "anatomy/colin27*", "recordings/unts_tapping.snirf"],
    "interop.md": ["toast_formats/*", "nirfast_formats/circle2000*"],
}
FENCE = re.compile(r"(?:<!-- *([^\n]*?) *-->\s*)?^ *```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    mark: str
    code: str
    line: int


def blocks_to_run(text):
    return [
        Block(match[1] or "", textwrap.dedent(match[3]), text.count("\n", 0, match.start(3)))
        for match in FENCE.finditer(text)
        if re.fullmatch("run|file: .+", match[1] or "") or (match[2] == "python" and match[1] != "not run")
    ]


def run_command(line, capsys):
    command, _, redirected = line.partition(" > ")
    program, *arguments = shlex.split(command, comments=True)
    assert program == "fastdot"
    capsys.readouterr()
    status = main(arguments)
    said = capsys.readouterr()
    assert status == 0, f"{line}\n{said.out}{said.err}"
    if redirected:
        Path(redirected).write_text(said.out, "utf-8")


PAGES = {
    page: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := blocks_to_run(page.read_text("utf-8")))
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs_from_top_to_bottom(page, public_data, tmp_path, monkeypatch, capsys):
    for pattern in FILES.get(page.name, []):
        for file in public_data.absolute().glob(pattern):
            (tmp_path / file.name).symlink_to(file)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in PAGES[page]:
        if block.mark.startswith("file: "):
            Path(block.mark.removeprefix("file: ")).write_text(block.code, "utf-8")
        elif block.mark == "run":
            for line in block.code.splitlines():
                run_command(line, capsys)
        else:
            # The empty lines make a traceback point at the page's own line.
            exec(compile("\n" * block.line + block.code, str(page), "exec"), namespace)


def test_python_runs_unless_it_is_marked_and_other_blocks_only_if_they_are():
    blocks = [
        ("", "python", "a"),
        ("<!-- not run -->\n", "python", "b"),
        ("", "sh", "c"),
        ("<!-- run -->\n", "sh", "d"),
        ("<!-- file: e.toml -->\n", "toml", "e"),
        ("", "", "f"),
        ("", "python", "g"),
    ]
    text = "".join(f"Text.\n\n{mark}```{language}\n{code}\n```\n" for mark, language, code in blocks)
    assert [block.code for block in blocks_to_run(text)] == ["a\n", "d\n", "e\n", "g\n"]
