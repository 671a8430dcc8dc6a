import random
import shutil

from tests.support.devices import wait_for
from tests.support.replicas import sync


def noise(size, seed=0):
    """Nothing shrinks it, so bytes on the wire show whether it was sent."""
    return random.Random(seed).randbytes(size)


def numbered(count, directory="d"):
    return {f"{directory}/{number:05}": f"{directory} {number}".encode() for number in range(count)}


def put_all(site, files):
    for path, content in files.items():
        site.put(path, content)


def in_sync(sites, files):
    """The same sites, once the first has given `files` to the others."""
    put_all(sites[0], files)
    sync(*sites)
    assert all(site.files() == files for site in sites)
    return sites


def copies(site):
    return {path: content for path, content in site.files().items() if ".conflict-" in path}


def back_up(directory):
    """Returns a function that puts `directory` back as it is now."""
    backup = shutil.copytree(directory, directory.with_suffix(".backup"), symlinks=True)

    def restore():
        shutil.rmtree(directory)
        shutil.copytree(backup, directory, symlinks=True)

    return restore


def lose_index(site):
    site.stop()
    for file in site.state.glob("*.db*"):
        file.unlink()


def wait_for_log(device, text, times=1):
    wait_for(lambda: device.log.count(text) >= times, f"{device.name} to log {text!r}")


def assert_pass_moves_nothing(dialler):
    report = dialler.json("sync")
    assert (report["files_changed"], report["methods"]) == (0, {})
