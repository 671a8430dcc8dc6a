"""Every command: its words, what runs it, its arguments, and its help."""

from typing import Any, NamedTuple, TypeAlias

from syncd.cli import values

Argument: TypeAlias = tuple[tuple[str, ...], dict[str, Any]]


class Command(NamedTuple):
    words: str
    runs: str
    """`module:function` in this package. It returns the exit code, or None for 0."""
    summary: str
    arguments: tuple[Argument, ...] = ()
    examples: tuple[str, ...] = ()


def _argument(names: str, help: str, **settings: Any) -> Argument:
    if not names.startswith("-"):
        settings.setdefault("metavar", names.upper())
    return tuple(names.split()), {"help": help, **settings}


def _switch(names: str, help: str) -> Argument:
    return _argument(names, help, action="store_true")


def _repeated(flag: str, help: str, **settings: Any) -> Argument:
    return _argument(flag, f"{help}; may be repeated", action="append", default=[], **settings)


_JSON = _switch("--json", "print JSON")
_FOLDER = _argument("folder", "the folder's name", type=values.folder)
_ANY_FOLDER = _argument("folder", "only this folder", type=values.folder, nargs="?")
_MIRROR = _argument("--mirror", "use this mirror's history", type=values.mirror, metavar="LOCATION")
_PEER_NAME = _argument("name", "what this device calls the peer", type=values.name)

DAEMON = Command(
    "",
    "service:run_daemon",
    "Keeps folders in step between devices, sending only what changed.\n"
    "Without a command, it runs the daemon in the foreground.",
    (_argument("--log-format", "in place of the config's log_format", choices=("text", "json")),),
    (
        "syncd init                         # on both devices: prints the ID",
        "syncd peer add nas ID@nas.local    # on both, with the other's ID; one needs the address",
        "syncd folder add ~/Documents       # on both",
        "syncd                              # on both",
    ),
)

_SETTING_UP = (
    Command(
        "init",
        "setup:init",
        "write a first config, and print this device's ID",
        (
            _argument("--name", "this device's name (default: the host name)", type=values.name),
            _argument("--listen", "where peers reach it (default: 0.0.0.0:7340)", metavar="HOST:PORT"),
            _switch("--dial-only", "listen nowhere"),
        ),
        ("syncd init --name laptop --dial-only",),
    ),
    Command("id", "setup:show_id", "print this device's ID"),
    Command(
        "peer add",
        "setup:add_peer",
        "trust another device",
        (
            _PEER_NAME,
            _argument(
                "id", "what `syncd id` prints there, and its address", nargs="+", metavar="ID[@HOST:PORT]"
            ),
            _repeated("--folder", "share this existing folder with it", type=values.folder),
            _switch("--all-folders", "share every existing folder with it"),
        ),
        ("syncd peer add nas ID@nas.local", "syncd peer add laptop ID --folder docs"),
    ),
    Command("peer remove", "setup:remove_peer", "stop trusting a device", (_PEER_NAME,)),
    Command("peer list", "setup:list_peers", "list the peers", (_JSON,)),
    Command(
        "folder add",
        "setup:add_folder",
        "sync a directory or a storage URL",
        (
            _argument("path", "a directory, or a URL such as s3://bucket/prefix"),
            _argument("--name", "the same on every peer (default: the directory's)", type=values.name),
            _repeated("--peer", "share it with this peer (default: all that there are)", type=values.name),
            _switch("--no-peers", "share it with none"),
            _repeated("--mirror", "keep a one-way copy here", metavar="LOCATION"),
            _argument(
                "--mode",
                "default: two-way",
                choices=("two-way", "send-only", "receive-only"),
                default="two-way",
            ),
        ),
        ("syncd folder add ~/Documents --name docs", "syncd folder add ~/Photos --mirror s3://bucket/photos"),
    ),
    Command("folder remove", "setup:remove_folder", "stop syncing a folder; its files stay", (_FOLDER,)),
    Command("folder list", "setup:list_folders", "list the folders", (_JSON,)),
    Command("check", "direct:check", "validate the config, and try each peer and storage", (_JSON,)),
)

_EVERY_DAY = (
    Command(
        "sync",
        "syncing:sync",
        "make one pass with every peer and mirror",
        (
            _ANY_FOLDER,
            _switch("-n --dry-run", "list what would happen, and change nothing on either side"),
            _switch("-v --verbose", "list each change"),
            _JSON,
        ),
        ("syncd sync -v", "syncd sync docs --dry-run"),
    ),
    Command("status", "status:status", "say whether all is in sync, and if not, what to do", (_JSON,)),
    Command("pause", "syncing:pause", "stop syncing for now, even across restarts", (_ANY_FOLDER,)),
    Command("resume", "syncing:resume", "go on after a pause", (_ANY_FOLDER,)),
    Command("reload", "service:reload", "have the daemon read its config again"),
    Command("dashboard", "service:dashboard", "print the link that opens the dashboard"),
)

_PUTTING_RIGHT = (
    Command(
        "conflicts", "recovery:conflicts", "list files that were edited on two devices", (_ANY_FOLDER, _JSON)
    ),
    Command(
        "resolve",
        "recovery:resolve",
        "settle a conflict; the other version goes to history",
        (
            _FOLDER,
            _argument("path", "the file, or its conflict copy", type=values.path),
            _argument(
                "--keep",
                "current, copy, the device that wrote the version, or the version's path",
                type=values.path,
                required=True,
                metavar="VERSION",
            ),
            _JSON,
        ),
        ("syncd resolve docs plan.md --keep current", "syncd resolve docs plan.md --keep laptop"),
    ),
    Command(
        "history",
        "recovery:history",
        "list replaced and deleted files, newest first",
        (
            _FOLDER,
            _argument("path", "only this file or directory", type=values.path, nargs="?"),
            _argument("--limit", "list no more than this", type=values.positive, metavar="N"),
            _MIRROR,
            _JSON,
        ),
        ("syncd history docs --limit 20", "syncd history docs notes/plan.md"),
    ),
    Command(
        "restore",
        "recovery:restore",
        "bring a file, or what a directory has lost, back from history",
        (
            _FOLDER,
            _argument("path", "a file or directory; . is the whole folder", type=values.path),
            _argument(
                "--at", "as it was then: a date, a time, or an age", type=values.moment, metavar="TIME"
            ),
            _MIRROR,
            _JSON,
        ),
        (
            "syncd restore docs plan.md",
            "syncd restore docs notes --at 2h",
            "syncd restore docs . --at 2025-03-01",
        ),
    ),
    Command("approve", "recovery:approve", "apply held deletions", (_FOLDER, _JSON)),
    Command("reject", "recovery:reject", "refuse held deletions, and send the files back", (_FOLDER, _JSON)),
    Command(
        "revert", "recovery:revert", "make a receive-only folder or a mirror an exact copy", (_FOLDER, _JSON)
    ),
    Command(
        "reset",
        "recovery:reset",
        "start a new index for a halted folder or mirror; deletes nothing",
        (_FOLDER, _switch("--force", "even if it is not halted"), _JSON),
    ),
)

_SINGLE_FILES = (
    Command(
        "get",
        "direct:get",
        "fetch one file, paying only for how it differs from a local one",
        (
            _argument("source", "the file on a peer", metavar="PEER:FOLDER/PATH"),
            _argument("dest", "a file, or a directory to put it in"),
            _argument("--basis", "a similar local file (default: DEST, if it exists)", metavar="FILE"),
            _JSON,
        ),
        ("syncd get lab:genomes/b.fa b.fa --basis a.fa",),
    ),
    Command(
        "distance",
        "direct:distance",
        "print the exact edit distance between two files",
        (
            _argument("a", "a local file"),
            _argument("b", "a local file, or PEER:FOLDER/PATH"),
            _argument(
                "--method", "default: auto", choices=("auto", "iblt", "slide", "slide-noisy"), default="auto"
            ),
            _JSON,
        ),
        ("syncd distance a.fa b.fa", "syncd distance a.fa lab:genomes/b.fa --method iblt"),
    ),
)

GROUPS = {
    "setting up": _SETTING_UP,
    "every day": _EVERY_DAY,
    "putting things right": _PUTTING_RIGHT,
    "single files": _SINGLE_FILES,
}
COMMANDS = {command.words: command for group in GROUPS.values() for command in group}
