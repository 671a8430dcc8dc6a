import pytest

pytest.register_assert_rewrite("tests.support.replicas", "tests.field.helpers", "tests.field.daemons.helpers")

from tests.plugins.local.conftest import unprivileged  # noqa: E402, F401
from tests.support.replicas import MemorySite, Site  # noqa: E402


def _sites_under(base):
    made = []

    def make(names="ab", **own_settings):
        """One site for each letter, all paired. `b={"storage": ...}` puts b in memory."""
        home = base / str(len(made))
        for name in names:
            settings = own_settings.get(name, {})
            kind = MemorySite if "storage" in settings else Site
            made.append(kind(home / name, names.replace(name, ""), **settings))
        return made[-len(names) :]

    yield make
    for site in made:
        site.stop(healthy=False)


@pytest.fixture
def sites(tmp_path):
    yield from _sites_under(tmp_path)


@pytest.fixture
def unprivileged_sites(unprivileged):  # noqa: F811
    yield from _sites_under(unprivileged)
