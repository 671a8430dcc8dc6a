"""Small versions to build cases from."""

from blake3 import blake3
from hypothesis import strategies as st

from syncd.model.record import Kind, Record, Row

A, B, C = 1, 2, 3


def vector(a=0, b=0, c=0):
    return tuple((replica, counter) for replica, counter in ((A, a), (B, b), (C, c)) if counter)


def file(text, *counters, path=b"f.txt", mtime=0, mode=0o644, author="ann", size=None):
    size = len(text) if size is None else size
    return Record(path, Kind.FILE, size, mtime, mode, blake3(text).digest(), vector(*counters), author)


def link(target, *counters, path=b"f.txt", mtime=0, author="ann"):
    return Record(path, Kind.SYMLINK, 0, mtime, 0, target, vector(*counters), author)


def directory(*counters, path=b"f.txt", mode=0o755, author="ann"):
    return Record(path, Kind.DIRECTORY, mode=mode, vector=vector(*counters), author=author)


def tombstone(*counters, path=b"f.txt"):
    return Record(path, Kind.DELETED, vector=vector(*counters), author="ann")


def held(record):
    return Row(record.path, record, None if record.kind is Kind.DELETED else b"stamp")


vectors = st.tuples(*[st.integers(0, 3)] * 3).map(lambda counters: vector(*counters))

_texts, _mtimes = st.sampled_from([b"x", b"y", b"z"]), st.integers(0, 2)
unversioned = st.one_of(
    st.builds(file, _texts, mtime=_mtimes, mode=st.sampled_from([0o600, 0o644])),
    st.builds(link, _texts, mtime=_mtimes),
    st.builds(directory, mode=st.sampled_from([0o700, 0o755])),
    st.just(tombstone()),
)
records = st.builds(Record.with_vector, unversioned, vectors.filter(bool))
