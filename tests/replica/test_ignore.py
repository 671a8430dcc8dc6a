import os
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from syncd.replica.ignore import MAX_FILE_SIZE, IgnoreRules

AWKWARD = [
    *rb"a /a a/ /a/ a/b /a/b/ * /* */ */* ** **/ /** **/** a/** a/**/ **/a **/a/b a/**/b a/**/**/b".split(),
    *rb"a/*/b a/***/b **a a** /**a/b a/**b a/**\/b a\/b \/a a//b // / ! !! ? ?? a?b *.py *.* .*".split(),
    *rb"*a*b* [ab] [!a] [^a] [a-c] [c-a] []] []a] [!]] [a-] [-a] [a-c-e] [\]] [a\-c] [+-\]] [a/]".split(),
    *rb"a[/]b [ [a [[:alpha:]] [[:upper:][:digit:]] [![:alnum:]] [[:nope:]] [[:a] [[:]] [[::]]".split(),
    *rb"[[:alpha:]-c] [[] [[:space:]] [[:blank:]] [[:cntrl:]] [[:punct:]] [[:print:]] [[:graph:]]".split(),
    *rb"[[:xdigit:]] [[:lower:]] #a \#a \!a \* \a a\ a\\ A".split(),
    *b"a |a\\ |a\\  |a\\\\ | a|a\t|a/ |\xc3\xa9|\xef\xbb\xbfa|a\r\nb\r\n".split(b"|"),
    *b"*\n!*/\n!*.py a\n!a/b a/*\n!a/b a/**\n!a/b/ !a\na a\n!a /*\n!/a\n/a/*\n!/a/b".split(b" "),
    *[b"a\n!a/", b"a/\n!a", b"Icon\r\r\n", b"Icon[\r]\n", b"*.py\n!x*\nx.p?"],
]
AWKWARD_NAMES = [
    *rb"c d e A 1 ab axb x.py .h ] [ - ! * \ #a !a a\ ^".split(),
    *[b"a ", b" a", b" ", b"a\t", b"\t", b"\n", b"\x0b", b"a\n", b"Icon\r", "é".encode(), b"\xff"],
]


def differences_from_git(root, rule_files, entries):
    """The entries, given as path: is_directory, on which the rules and `git check-ignore` disagree."""
    environment = {"PATH": os.environ["PATH"], "HOME": str(root), "GIT_CONFIG_NOSYSTEM": "1"}
    subprocess.run(["git", "init", "-q", "--template="], cwd=root, env=environment, check=True)
    rules = IgnoreRules([], gitignore=True)
    # git takes a path that is not on disk for a file.
    for directory in [path for path in entries if entries[path]] + list(map(os.path.dirname, rule_files)):
        os.makedirs(os.path.join(bytes(root), directory), exist_ok=True)
    for path, content in rule_files.items():
        (root / os.fsdecode(path)).write_bytes(content)
        rules.load(path, content)
    command = ["git", "check-ignore", "--no-index", "--stdin", "-z"]
    output = subprocess.check_output(command, cwd=root, env=environment, input=b"\0".join(entries))
    ignored = set(output.split(b"\0"))
    return [path for path in entries if rules.ignores(path, entries[path]) != (path in ignored)]


def test_awkward_patterns_agree_with_git(tmp_path):
    tree = dict.fromkeys([b"a", b"a/b", b"a/x", b"x"], True)
    tree |= dict.fromkeys([b"b", b"x/a", b"a/a", b"a/x/b", b"a/x/y/b", b"a/b/x.py", b"y/a/b"], False)
    tree |= dict.fromkeys(AWKWARD_NAMES, False)
    rule_files = {b"%d/.gitignore" % number: content for number, content in enumerate(AWKWARD)}
    entries = {b"%d/%s" % (number, path): tree[path] for number in range(len(AWKWARD)) for path in tree}
    wrong = differences_from_git(tmp_path, rule_files, entries)
    assert [(AWKWARD[int(path.partition(b"/")[0])], path) for path in wrong] == []


def generate(seed, cases):
    """Nested rule files and trees over a tiny alphabet, so that most patterns match something."""
    chance = random.Random(seed)

    def part():
        atoms = chance.choices(
            [b"a", b"b", b"*", b"?", b"[ab]", b"[!a]", b"\\a"], k=chance.choice([1, 1, 2, 4])
        )
        # Some versions of git, against their manual, let `a**/b` cross directories.
        return b"**" if chance.random() < 0.2 else b"".join(atoms).replace(b"**", b"*").replace(b"**", b"*")

    def line():
        body = b"/".join(part() for _ in range(chance.choice([1, 1, 2, 3, 5])))
        return (
            chance.choice([b"", b"!"])
            + chance.choice([b"", b"", b"/"])
            + body
            + chance.choice([b"", b"", b"/"])
        )

    rule_files, entries = {}, {}
    for case in range(cases):
        directories = [b"%d" % case]
        for _ in range(24):
            path = (
                chance.choice(directories[-3:]) + b"/" + bytes(chance.choices(b"ab", k=chance.randint(1, 3)))
            )
            if path not in entries:
                entries[path] = chance.random() < 0.3
                directories += [path] * entries[path]
        for directory in [directories[0], *chance.choices(directories, k=2)]:
            rule_files[directory + b"/.gitignore"] = b"\n".join(line() for _ in range(chance.randint(1, 5)))
    return rule_files, entries


def test_generated_rules_agree_with_git(tmp_path):
    assert differences_from_git(tmp_path, *generate(seed=1, cases=200)) == []


def loaded(content):
    rules = IgnoreRules([], gitignore=False)
    rules.load(b".syncdignore", content)
    return rules


def test_gitignore_files_count_only_when_asked():
    for asked in (False, True):
        rules = IgnoreRules([], gitignore=asked)
        rules.load(b".gitignore", b"a")
        assert rules.ignores(b"a", False) == (b".gitignore" in rules.file_names) == asked


def test_the_config_outranks_files_and_syncdignore_outranks_gitignore():
    rules = IgnoreRules(["secret", "!wanted"], gitignore=True)
    rules.load(b"d/.syncdignore", b"!secret\nwanted\n!built")
    rules.load(b"d/.gitignore", b"built\nother")
    names = [b"secret", b"wanted", b"built", b"other"]
    assert [name for name in names if rules.ignores(b"d/" + name, False)] == [b"secret", b"other"]


def test_the_root_is_never_ignored():
    assert not IgnoreRules(["*"], gitignore=False).ignores(b"", True)


def test_changed_rules_apply_at_once():
    rules = IgnoreRules(["*.o"], gitignore=False)
    for content, ignored in [(b"b/", True), (b"x", False), (b"c", True), (None, False)]:
        rules.load(b"a/.syncdignore", content)
        assert rules.ignores(b"a/b/c", False) == ignored


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_rule_files_work_however_saved(encoding):
    rules = loaded("Büro/\r\n# über\r\n*.tmp\r\n".encode(encoding))
    assert rules.ignores("Büro/x".encode(), False)
    assert rules.ignores(b"x.tmp", False)
    assert not rules.ignores(b"x", False)
    notice = {b".syncdignore": "line 1 is not UTF-8 and was read as Windows-1252; save it as UTF-8"}
    assert rules.problems == (notice if encoding == "cp1252" else {})


def test_a_line_that_is_not_utf8_also_matches_its_own_bytes():
    assert loaded(b"caf\xe9").ignores(b"caf\xe9", False)


@pytest.mark.parametrize(
    ("line", "cause"), [(b"a[", "never closed"), (b"a\\", "backslash"), (b"a" * 1025, "1024")]
)
def test_a_bad_line_is_reported_and_the_rest_apply(line, cause):
    rules = loaded(b"# first\n" + line + b"\nx\n")
    assert rules.ignores(b"x", False)
    assert rules.problems[b".syncdignore"].startswith("line 2")
    assert cause in rules.problems[b".syncdignore"]


@pytest.mark.parametrize("content", [b"#" * (MAX_FILE_SIZE + 1), b"a\0\0b\n"], ids=["large", "binary"])
def test_an_unreadable_file_holds_back_its_directory_until_mended(content):
    rules = IgnoreRules([], gitignore=False)
    rules.load(b"d/.syncdignore", content)
    assert [rules.ignores(path, False) for path in (b"d/x", b"d/.syncdignore", b"x")] == [True, False, False]
    assert "not synced until" in rules.problems[b"d/.syncdignore"]
    rules.load(b"d/.syncdignore", b"y")
    assert not rules.ignores(b"d/x", False)
    assert rules.problems == {}


def test_patterns_that_make_backtracking_explode_are_answered():
    stars = loaded(b"*a" * 100 + b"*b?")
    assert not stars.ignores(b"a" * 255, False)
    assert stars.ignores(b"a" * 253 + b"ba", False)
    levels = loaded(b"**/a/" * 40 + b"b")
    assert not levels.ignores(b"a/" * 1500 + b"c", False)
    assert levels.ignores(b"a/" * 1500 + b"b", False)


def test_queries_during_loads_never_leave_a_stale_answer():
    rules = IgnoreRules(["kept-out"], gitignore=False)
    done = False

    def query():
        while not done:
            assert rules.ignores(b"a/b/c/kept-out", False)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(2) as pool:
        readers = [pool.submit(query) for _ in range(2)]
        try:
            for turn in range(300):
                rules.load(b"a/.syncdignore", b"b/" if turn % 2 else None)
                assert rules.ignores(b"a/b/c/x", False) == bool(turn % 2)
        finally:
            done = True
            sys.setswitchinterval(interval)
    assert [reader.exception() for reader in readers] == [None, None]
