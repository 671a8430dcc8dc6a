"""From the words of a command line to a command and its arguments. Options may stand anywhere."""

from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from pathlib import Path
from typing import Any, NoReturn

from syncd import __version__
from syncd.cli import output
from syncd.cli.commands import COMMANDS, DAEMON, GROUPS, Command
from syncd.errors import UsageError
from syncd.text import show

_TAKE_A_VALUE = ("--config", "--log-format")
_NOUNS = {words.split()[0] for words in COMMANDS if " " in words}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{output.printable(message)}. See `{self.prog} --help`")

    def _print_message(self, message: str, file: Any = None) -> None:
        output.say(*message.splitlines())


def parse(words: list[str]) -> tuple[Command, Namespace]:
    verb, rest = _take_word(words)
    if verb == "help":
        return parse([*rest, "--help"])
    if verb in _NOUNS:
        action, rest = _take_word(rest)
        wants_overview = action is None and {"-h", "--help"} & set(rest)
        verb = None if wants_overview else f"{verb} {action or 'list'}"
    if verb is not None and verb not in COMMANDS:
        raise UsageError(f"there is no command `{show(verb)}`. {_suggestion(verb)}")
    command = DAEMON if verb is None else COMMANDS[verb]
    parser = _parser(command)
    # Only the plain parser honours "--", and only the other lets an option precede an optional argument.
    arguments = parser.parse_args(rest) if "--" in rest else parser.parse_intermixed_args(rest)
    if arguments.config is None:
        from syncd.config import default_path

        arguments.config = default_path()
    return command, arguments


def _take_word(words: list[str]) -> tuple[str | None, list[str]]:
    """The first word that is neither an option nor an option's value, and all the others."""
    for place, word in enumerate(words):
        if not word.startswith("-") and not (place and words[place - 1] in _TAKE_A_VALUE):
            return word, words[:place] + words[place + 1 :]
    return None, words


def _suggestion(verb: str) -> str:
    from difflib import get_close_matches

    if verb.endswith(".toml"):
        return f"To run the daemon with that config: syncd --config {show(verb)}"
    nearest = get_close_matches(verb, [*COMMANDS, *_NOUNS], n=1)
    return f"Did you mean `syncd {nearest[0]}`?" if nearest else "See `syncd --help`"


def _parser(command: Command) -> _Parser:
    sections = _overview() if command is DAEMON else []
    if command.examples:
        sections.append("\n  ".join(("examples:", *command.examples)))
    if command is DAEMON:
        sections.append(
            "`syncd COMMAND --help` says more. Exit codes: 0 done, 1 not in sync or failed, 2 bad usage."
        )
    parser = _Parser(
        prog=f"syncd {command.words}".strip(),
        usage="syncd [COMMAND] [--config FILE] ..." if command is DAEMON else None,
        description=command.summary[0].upper() + command.summary[1:].removesuffix(".") + ".",
        epilog="\n\n".join(sections),
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,  # An abbreviation in a script would break when an option is added.
    )
    for names, settings in command.arguments:
        parser.add_argument(*names, **settings)
    parser.add_argument("--config", type=_path, metavar="FILE", help="default: ~/.config/syncd/syncd.toml")
    if command is DAEMON:
        parser.add_argument("--version", action="version", version=f"syncd {__version__}")
    return parser


def _overview() -> list[str]:
    width = max(map(len, COMMANDS))
    return [
        "\n  ".join((f"{title}:", *(f"{one.words:{width}}  {one.summary}" for one in group)))
        for title, group in GROUPS.items()
    ]


def _path(word: str) -> Path:
    """No shell expands the tilde in `--config=~/FILE`."""
    try:
        return Path(word).expanduser()
    except RuntimeError:
        return Path(word)
