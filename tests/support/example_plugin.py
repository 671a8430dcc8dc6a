"""The example package of docs/plugins.md, installed the way its reader would install it."""

import re
import subprocess
import sys
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "plugins.md"
SCHEME = "sqlite"

# A paragraph that opens with a file's name, then that file.
_FILE = re.compile(r"^`([\w.]+\.(?:py|toml))` [^\n]*:\n\n```\w+\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def install_example_plugin(directory):
    """Install it below `directory`, with no network. Returns what to put on PYTHONPATH."""
    source, target = directory / "source", directory / "site-packages"
    source.mkdir(parents=True)
    for name, text in _FILE.findall(PAGE.read_text(encoding="utf-8")):
        (source / name).write_text(text, encoding="utf-8")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    command = [sys.executable, "-m", "pip", "install", *offline, "--target", target, source]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return target


def example_url(database):
    return f"{SCHEME}://{database}"
