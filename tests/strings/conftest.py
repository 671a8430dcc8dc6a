import pytest

from syncd.strings.dialogue import Dialogue


@pytest.fixture
def no_budget(monkeypatch):
    """Short strings are cheaper to send than to reconcile, so this keeps them on the method under test."""
    monkeypatch.setattr(Dialogue, "affords", lambda self, size: True)
