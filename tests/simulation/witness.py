"""What people wrote and what they knowingly destroyed. It knows nothing of vectors or indexes."""

from syncd.storage import EntryKind

LABEL_BYTES = 6


class Violation(AssertionError):
    pass


def describe(item):
    if item.kind is EntryKind.DIRECTORY:
        return f"directory {item.mode:o}"
    return label(item.content) + (" link" if item.kind is EntryKind.SYMLINK else f" {item.mode:o}")


def label(content):
    return content[:LABEL_BYTES].decode(errors="replace") or "(empty)"


def contents_of(tree):
    return {item.content for item in tree.values() if item.kind is not EntryKind.DIRECTORY}


def differences(first, second):
    """Mtimes are left out: replicas that found the same file by themselves each keep their own."""
    return {
        path.decode(): tuple(describe(tree[path]) if path in tree else None for tree in (first, second))
        for path in sorted(first.keys() | second.keys())
        if path not in first or path not in second or first[path][:3] != second[path][:3]
    }


class Witness:
    def __init__(self):
        self._written, self._precious = set(), set()
        self._last_left = {}
        """How each person left their folder."""
        self._may_return = False

    def new_content(self, body=b""):
        """Unlike any before it, so that it can be followed wherever it goes."""
        content = b"#%0*d" % (LABEL_BYTES - 1, len(self._written)) + body
        self._written.add(content)
        return content

    def edited(self, name, before, after):
        self._precious |= contents_of(after) - contents_of(before)
        self._last_left[name] = after

    def expect_returns(self):
        """An index was lost or a deletion rejected, so what was deleted or replaced may come back."""
        self._may_return = True

    def release(self, contents):
        """Somebody had these before their eyes, and overwrote or deleted them."""
        self._precious -= contents

    def check_whole(self, name, tree):
        for path, item in tree.items():
            if item.kind is not EntryKind.DIRECTORY and item.content not in self._written:
                raise Violation(f"torn: {name} shows {len(item.content)} bytes that nobody wrote at {path}")

    def check_kept(self, name, tree):
        if lost := self._precious - contents_of(tree):
            raise Violation(f"lost: {name} has no {', '.join(sorted(map(label, lost)))}")
        if len(self._last_left) == 1 and not self._may_return:
            [(author, intended)] = self._last_left.items()
            if unlike := differences(intended, tree):
                raise Violation(f"undone: only {author} was edited, yet it ends otherwise at {unlike}")
