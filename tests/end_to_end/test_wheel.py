"""What is installed from a wheel runs its main job, outside the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
SOURCES = ("syncd", "plugins", "pyproject.toml", "setup.py", "MANIFEST.in", "README.md")


def test_the_wheel_has_every_file_and_mirrors_a_folder(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    for name in SOURCES:
        if (CHECKOUT / name).is_dir():
            shutil.copytree(
                CHECKOUT / name, source / name, ignore=shutil.ignore_patterns("*.so", "__pycache__")
            )
        else:
            shutil.copy(CHECKOUT / name, source)
    expected = {
        str(path.relative_to(source)).replace("plugins/", "syncd_plugins/", 1)
        for package in ("syncd", "plugins")
        for path in (source / package).rglob("*")
        if path.is_file() and path.suffix not in (".pyx", ".pxd", ".h")
    }

    # By way of the source distribution, so that it is checked too. Optimising would only make this slow.
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True, env={**os.environ, "CFLAGS": "-O0 -g0"})
    [wheel] = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert expected - set(archive.namelist()) == set()
        archive.extractall(site)
    kernels = {path.stem for path in source.glob("[sp]*/**/*.pyx")}
    assert {path.name.partition(".")[0] for path in site.rglob("*.so")} == {*kernels, "_cython"}

    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/file").write_bytes(content := os.urandom(3 << 20))
    config = 'state_dir = "state"\n[[folders]]\nname = "f"\npath = "folder"\nmirrors = ["mirror"]\n'
    (tmp_path / "syncd.toml").write_text(config)
    # Without `site`, the checkout's editable install is out of reach, and the dependencies are not.
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    command = [sys.executable, "-S", "-m", "syncd", "sync", "--config", "syncd.toml"]
    subprocess.run(command, check=True, cwd=tmp_path, env={**os.environ, "PYTHONPATH": path})
    assert (tmp_path / "mirror/file").read_bytes() == content
