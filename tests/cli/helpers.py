import os
import random
import subprocess

from tests.support.devices import PATIENCE, SYNCD, wait_for


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def syncd(*words, code=0, **settings):
    """A command that has no `Device`."""
    done = subprocess.run([SYNCD, *words], capture_output=True, text=True, timeout=PATIENCE, **settings)
    assert "Traceback" not in done.stderr
    assert done.returncode == code, done.stdout + done.stderr
    return done


def begin(device, *words, **streams):
    """A command that is left running."""
    device.write_config()
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **streams}
    return subprocess.Popen([SYNCD, *words, "--config", device.config], env=device.environment, **streams)


def logged(device, text):
    wait_for(lambda: text in device.log, f"{device.name} to log {text!r}")


def in_ascii_locale(device):
    device.environment |= {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def everything_under(root):
    """Each name with its size and times, `.syncd` included."""
    return {path: ((s := os.lstat(path)).st_size, s.st_mtime_ns, s.st_ctime_ns) for path in root.rglob("*")}
