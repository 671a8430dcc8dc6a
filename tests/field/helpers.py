import os
import random
import shutil

from tests.support.replicas import sync

AWKWARD_NAMES = {
    "not UTF-8": os.fsdecode(b"caf\xe9 \xff\xfe.txt"),
    "control characters": "line\nbreak\t\x1b[31m\x7f\x01\\n.txt",
    "255 bytes": "n" * 251 + ".txt",
    "255 bytes of wide characters": "\N{SNOWMAN}" * 85,
    "255 bytes, nearly all extension": "n." + "e" * 253,
}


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


def descend(root, name, levels, *, make=False):
    """A descriptor of the directory that many levels down, which no path may be short enough to name."""
    descriptor = os.open(root, os.O_RDONLY)
    for _ in range(levels):
        if make:
            os.mkdir(name, dir_fd=descriptor)
        inner = os.open(name, os.O_RDONLY, dir_fd=descriptor)
        os.close(descriptor)
        descriptor = inner
    return descriptor
