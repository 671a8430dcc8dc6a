"""An empty peer is sent files while the first scan is still going."""

import sys
from unittest import mock

import pytest

from tests.field.helpers import numbered, put_all
from tests.support import devices
from tests.support.devices import wait_until_equal

# The scan stops at the file "last" until the first file has reached the peer.
LAUNCHER = """#!{python}
from pathlib import Path
import sys
sys.path.insert(0, {checkout!r})
from syncd.cli import main
from syncd.replica.examine import Examiner
from tests.support.devices import wait_for

def examine(self, path, row, examine=Examiner._examine):
    if path == b"d/last":
        wait_for(Path({awaited!r}).exists)
    return examine(self, path, row)

Examiner._examine = examine
main()
"""


@pytest.mark.parametrize("how", ["one pass", "dialling", "dialled"])
def test_files_arrive_before_the_scan_has_ended(pair, request, how):
    source, target = reversed(pair) if how == "dialled" else pair
    put_all(source, numbered(2100) | {"d/last": b""})
    launcher = source.home / "launcher"
    awaited, checkout = str(target.root / "d/00000"), str(request.config.rootpath)
    launcher.write_text(LAUNCHER.format(python=sys.executable, checkout=checkout, awaited=awaited))
    launcher.chmod(0o755)
    target.start()
    with mock.patch.object(devices, "SYNCD", str(launcher)):
        if how == "one pass":
            assert source.json("sync")["files_changed"] == 2101
        else:
            source.start()
    assert len(wait_until_equal(source, target)) == 2102
