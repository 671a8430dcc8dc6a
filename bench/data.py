"""Inputs. Real ones come from PyPI and Debian packages, and are kept in the user's cache directory."""

import gzip
import lzma
import os
import random
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

from blake3 import blake3

from bench.harness import MIB, run

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "syncd-bench"
DJANGO_OLD, DJANGO_NEW = "5.0.9", "5.1.4"


def cached(name: str, fill: Callable[[Path], object]) -> Path:
    """A directory that `fill` fills once. An interrupted fill leaves nothing."""
    if not (CACHE / name).is_dir():
        print(f"Fetching {name} into {CACHE}", file=sys.stderr)
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
            Path(scratch, name).mkdir()
            fill(Path(scratch, name))
            Path(scratch, name).rename(CACHE / name)
    return CACHE / name


def pypi(project: str, version: str) -> Path:
    """The same wheel on every machine, unpacked. Nothing in it is run."""

    def fill(directory: Path) -> None:
        which = ["--only-binary=:all:", "--python-version=3.11", "--platform=manylinux2014_x86_64"]
        pip = [sys.executable, "-m", "pip", "download", "--no-deps"]
        run(*pip, *which, f"{project}=={version}", cwd=directory.parent)
        with zipfile.ZipFile(next(directory.parent.glob("*.whl"))) as archive:
            archive.extractall(directory)

    return cached(f"{project}-{version}", fill)


def debian(package: str) -> Path:
    def fill(directory: Path) -> None:
        run("apt-get", "download", package, cwd=directory.parent)
        run("dpkg-deb", "--extract", next(directory.parent.glob("*.deb")), directory)

    return cached(package, fill)


def django(version: str, small: bool) -> Path:
    return pypi("django", version) / ("django/db" if small else "django")


def dictionary(small: bool) -> bytes:
    """WordNet: 31 MB of English."""
    with gzip.open(debian("dict-wn") / "usr/share/dictd/wn.dict.dz") as text:
        return text.read(MIB if small else -1)


def genome(species: str, strain: str, small: bool) -> bytes:
    """The bases alone: with FASTA's fixed-width lines, one insertion would shift every later line break."""
    examples = debian("ragout-examples") / "usr/share/doc/ragout/examples"
    with gzip.open(examples / species / "references" / f"{strain}.fasta.gz") as lines:
        bases = b"".join(line.strip() for line in lines if line[:1] != b">")
    return bases[: MIB // 4] if small else bases


def linux_tree(small: bool) -> Path:
    if small:
        return django(DJANGO_OLD, small)
    unpack = ["tar", "--extract", "--strip-components=1", "--file"]
    return cached("linux-tree", lambda directory: run(*unpack, _linux_archive(), cwd=directory))


def large_file(small: bool) -> Path:
    """The first GiB of the Linux source's tar file."""
    if small:
        return cached("words", lambda directory: (directory / "file").write_bytes(dictionary(False))) / "file"

    def fill(directory: Path) -> None:
        with lzma.open(_linux_archive()) as source, open(directory / "file", "wb") as target:
            for _ in range(1024):
                target.write(source.read(MIB))

    return cached("linux-gib", fill) / "file"


def noise(size: int, seed: object) -> bytes:
    return blake3(repr(seed).encode()).digest(size)


def write_noise(path: Path, mebibytes: int) -> None:
    with open(path, "wb") as file:
        for number in range(mebibytes):
            file.write(noise(MIB, number))


def write_small_files(root: Path, count: int, size: int = 200) -> None:
    """A hundred to a directory, each with other content."""
    for number in range(count):
        directory = root / f"{number // 10_000:02}" / f"{number // 100 % 100:02}"
        if number % 100 == 0:
            directory.mkdir(parents=True)
        (directory / f"{number % 100:02}.txt").write_text(noise(size // 2, number).hex())


def with_edits(content: bytes, count: int, seed: int = 0) -> bytes:
    """One-byte insertions, deletions and substitutions at random places, in the content's own alphabet."""
    chance, result = random.Random(seed), bytearray(content)
    for place in sorted(chance.sample(range(len(content)), count), reverse=True):
        while (other := chance.choice(content)) == content[place]:
            pass
        result[place : place + 1] = chance.choice(([], [other], [other, content[place]]))
    return bytes(result)


def _linux_archive() -> Path:
    """Whichever version this Debian release has."""
    depends = subprocess.check_output(["apt-cache", "depends", "linux-source"], text=True).split()
    package = next(word for word in depends if word.startswith("linux-source-"))
    return debian(package) / "usr/src" / f"{package}.tar.xz"
