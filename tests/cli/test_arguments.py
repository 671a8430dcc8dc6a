import re
import time
from argparse import ArgumentTypeError
from pathlib import Path

import pytest

from syncd import __version__
from syncd.cli import grammar, values
from syncd.cli.commands import COMMANDS, DAEMON
from syncd.errors import UsageError
from tests.cli.helpers import syncd

NOON = 1_740_830_400_000_000  # 2025-03-01T12:00Z, in microseconds
EVERY_COMMAND = [DAEMON, *COMMANDS.values()]


def test_version_and_help():
    assert syncd("--version").stdout == f"syncd {__version__}\n"
    overview = syncd("--help").stdout
    assert all(f"\n  {words} " in overview for words in COMMANDS)
    assert "examples:" in syncd("help", "restore").stdout


def test_a_mistake_exits_2_with_one_printable_line(tmp_path):
    assert syncd("sync", "--\x1b[2J", code=2).stderr == (
        "syncd: unrecognized arguments: --\\x1b[2J. See `syncd sync --help`\n"
    )
    assert "syncd init" in syncd("status", "--config", tmp_path / "absent.toml", code=2).stderr


@pytest.mark.parametrize("example", [example for command in EVERY_COMMAND for example in command.examples])
def test_the_examples_parse(example):
    words = example.partition("#")[0].split()[1:]
    assert " ".join(words).startswith(grammar.parse(words)[0].words)


def test_the_manual_has_every_command_and_option():
    manual = (Path(__file__).parents[2] / "docs/commands.md").read_text()
    for command in EVERY_COMMAND:
        assert f"syncd {command.words}" in manual
        for flag in (name for names, _ in command.arguments for name in names if name.startswith("-")):
            assert re.search(rf"(?<![\w-]){flag}(?![\w-])", manual), flag


@pytest.mark.parametrize(
    "line",
    [
        "--config sync history f -x/y",
        "--config=sync history f -x/y",
        "history --config sync f --json -x/y",
        "history f -x/y --config sync",
    ],
)
def test_options_stand_anywhere(line):
    command, arguments = grammar.parse(line.replace("-x", "./-x").split())
    assert (command.words, arguments.config) == ("history", Path("sync"))
    assert (arguments.folder, arguments.path) == ("f", b"-x/y")


def test_two_dashes_end_the_options():
    assert grammar.parse(["restore", "--json", "--", "f", "--at"])[1].path == b"--at"


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        (["stauts"], "`syncd status`"),
        (["peer", "ad"], "`syncd peer add`"),
        (["my.toml"], "--config my.toml"),
        (["restore", "f"], "PATH"),
        (["restore", "f", ""], "write . for the whole folder"),
        (["history", "f", "--limit", "-1"], "above 0"),
        (["pause", "\udcff"], "not UTF-8"),
    ],
)
def test_mistakes_get_a_hint(words, hint):
    with pytest.raises(UsageError, match=re.escape(hint)):
        grammar.parse(words)


@pytest.mark.parametrize(
    ("word", "path"),
    [("./a//b/", b"a/b"), (".", b""), (r"a\nb\xff", b"a\nb\xff"), ("a\udcff", b"a\xff"), ("/r/./a", b"/r/a")],
)
def test_paths(word, path):
    assert values.path(word) == path


@pytest.mark.parametrize(
    ("word", "moment"),
    [
        ("2025-03-01T12:00:00Z", NOON),
        ("2025-03-01 13:00+01:00", NOON),
        ("2025-03-01T12:00:00.000001+00:00", NOON + 1),
        ("1740830400", NOON),
        ("1740830400.25", NOON + 250_000),
        ("@5", 5_000_000),
        ("2025-03-01", int(time.mktime((2025, 3, 1, 0, 0, 0, 0, 0, -1))) * 10**6),
        ("20250301", int(time.mktime((2025, 3, 1, 0, 0, 0, 0, 0, -1))) * 10**6),
    ],
)
def test_times(word, moment):
    assert values.moment(word) == moment


@pytest.mark.parametrize(("word", "age"), [("2h", 7200), ("1d12h", 129_600), ("90 minutes ago", 5400)])
def test_ages(word, age):
    before, moment, after = time.time(), values.moment(word) / 1e6, time.time()
    assert before - 0.001 <= moment + age <= after + 0.001


@pytest.mark.parametrize("word", ["", "5", "2025", "2ms", "3M", "2 months", "2025-13-01", "9" * 30, "nan"])
def test_what_is_no_time_or_could_mean_two_is_refused(word):
    with pytest.raises(ArgumentTypeError, match="is not a time"):
        values.moment(word)
