from tests.delta.harness import Memory, transfer


def test_a_missing_or_unreadable_file_drops_out_alone():
    result = transfer([(None, b"one"), (None, None), (None, Memory(b"two", reads_left=0)), (b"x", b"")])
    assert [outcome.complete for outcome in result.outcomes] == [True, False, False, True]
    assert result.files[0] == b"one"
