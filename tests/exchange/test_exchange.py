"""What an exchange costs: which messages, which records, how many bytes and round trips."""

import random

import pytest

from syncd.delta import Tuning
from syncd.exchange.messages import Cells, Fetch, WantLog, pack
from syncd.strings.party import ProtocolError
from tests.exchange.support import parties, talk, two_sites
from tests.support.replicas import assert_settled


def write(site, names, text="first"):
    names = [str(name) for name in names]
    for name in names:
        site.put(name, f"{text} {name}".encode())
    site.scan()
    return sorted(names)


def agree(a, b, files):
    for site in (a, b):
        write(site, range(files))
    return talk(a, b), talk(b, a)


def lose_agreement(site):
    with site.replica.db.transaction():
        site.replica.doubt_peers()


def test_equal_folders_agree_without_records(sites):
    for first_contact in agree(*sites, 300):
        assert (first_contact.kinds, first_contact.paths) == (["Offer", "Done"], [])
        assert first_contact.size < 50


@pytest.mark.parametrize("reopened", [False, True])
def test_a_change_needs_no_discovery(sites, reopened):
    a, b = sites
    agree(a, b, 100)
    for site in sites if reopened else ():
        site.stop()
        site.scan()
    write(a, ["new"])
    change = talk(a, b)
    assert (change.kinds, change.paths) == (["Offer", "Fetch", "Fetched", "Done"], ["new"])
    assert change.round_trips == 2
    assert_settled(a, b)


def test_many_changes_are_listed_from_the_log(sites):
    a, b = sites
    agree(a, b, 100)
    names = write(a, range(100, 165))
    change = talk(a, b)
    assert (change.kinds[:3], change.paths) == (["Offer", "WantLog", "Records"], names)


def test_there_is_no_log_to_ask_for_with_no_agreement(sites):
    write(sites[0], ["unsent"])
    sender, _ = parties(*sites)
    next(sender), next(sender)
    with pytest.raises(ProtocolError, match="agreement"):
        sender.send(pack(WantLog()))


@pytest.mark.parametrize("count", [1, 200])
def test_nothing_echoes_back(sites, count):
    a, b = sites
    agree(a, b, 10)
    write(a, range(10, 10 + count))
    assert not talk(a, b).messages[-1].has_news
    write(b, ["own"])
    assert talk(b, a).paths == ["own"]
    assert talk(a, b).paths == []


def repair(directory, files, changes):
    """The bytes of cells that it takes."""
    with two_sites(directory, lasting=False) as (a, b):
        agree(a, b, files)
        names = write(a, range(changes), "second")
        lose_agreement(b)
        repaired = talk(a, b)
        assert repaired.paths == names
        assert a.files() == b.files()
        return sum(len(message.cells) for message in repaired.messages if isinstance(message, Cells))


@pytest.mark.parametrize(("files", "changes"), [(100, 3), (1500, 3), (1500, 100)])
def test_a_repair_costs_what_the_difference_does(tmp_path, files, changes):
    differing_keys = 2 * changes
    assert 0 < repair(tmp_path, files, changes) <= 12 * (16 + 3 * differing_keys)  # Requests grow threefold.


def test_a_repair_holds_while_both_indexes_change_under_it(sites):
    a, b = sites
    agree(a, b, 600)
    names = write(a, range(50), "second")
    lose_agreement(b)
    rounds = []

    def meddle(message):
        if isinstance(message, Cells):
            rounds.append(len(message.cells) // 12)
            write(a, [100 + len(rounds), f"a{len(rounds)}"], "meanwhile")
            write(b, [200 + len(rounds), f"b{len(rounds)}"], "meanwhile")

    assert talk(a, b, meddle).paths == names
    assert 64 < sum(rounds) <= 16 + 3 * 100  # Past the cells that the index keeps at hand.
    assert len(talk(a, b).paths) == len(talk(b, a).paths) == 2 * len(rounds)
    assert a.files() == b.files()


def test_parked_records_are_not_sent_again(sites):
    a, b = sites
    b.reconfigure(ignore=("*.o",))
    agree(a, b, 50)
    names = write(a, [f"{n}.o" for n in range(30)])
    assert talk(a, b).paths == names
    assert talk(a, b).kinds == ["Offer", "Done"]
    b.stop()
    b.scan()
    lose_agreement(b)
    repaired = talk(a, b)
    assert (repaired.kinds, repaired.paths) == (["Offer", "Cells", "Records", "Done"], [])
    assert not set(names) & b.files().keys()


def test_round_trips_do_not_grow_with_the_files(tmp_path):
    def round_trips(files):
        with two_sites(tmp_path, lasting=False) as (a, b):
            counts = []
            for middle in (b"created", b"and then edited"):
                for n in range(files):
                    noise = random.Random(n)
                    a.put(str(n), noise.randbytes(2000) + middle + noise.randbytes(2000))
                a.scan()
                b.scan()
                counts.append(talk(a, b).round_trips)
                assert a.files() == b.files()
            return counts

    assert round_trips(70) == round_trips(300)


def test_colliding_hashes_cost_retries_and_never_a_wrong_file(sites):
    a, b = sites
    noise = random.Random(1)
    old = {str(n): noise.randbytes(20_000) for n in range(200)}
    new = {name: data[:4000] + noise.randbytes(12_000) + data[-4000:] for name, data in old.items()}
    b.scan()
    for version in (old, new):
        for name, data in version.items():
            a.put(name, data)
        a.scan()

        def nothing_is_wrong(_message):
            assert all(data in (old[name], new[name]) for name, data in b.files().items())

        said = talk(a, b, nothing_is_wrong, tuning=Tuning(spare_bits=-12, group_check_bytes=0))
    assert [message.retry for message in said.messages if isinstance(message, Fetch)] == [False, True, True]
    assert_settled(a, b, files=new)


@pytest.mark.parametrize("sizes_differ", [False, True])
def test_files_whose_short_names_collide_all_arrive(sites, monkeypatch, sizes_differ):
    for module in ("model.record", "replica.index", "exchange.fetching", "exchange.sender"):
        monkeypatch.setattr(f"syncd.{module}.FINGERPRINT_BYTES", 1)
    a, b = sites
    files = {str(n): b"%03d" % n * (1 + n * sizes_differ) for n in range(60)}
    for name, data in files.items():
        a.put(name, data)
    a.scan()
    b.scan()
    assert any(message.retry for message in talk(a, b).messages if isinstance(message, Fetch))
    assert b.files() == files
