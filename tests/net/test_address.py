import pytest

from syncd.net.address import Address


@pytest.mark.parametrize(
    ("text", "host", "port", "shown"),
    [
        ("nas.local:7000", "nas.local", 7000, "nas.local:7000"),
        (" NAS ", "nas", 7340, "nas:7340"),
        ("127.0.0.1:0", "127.0.0.1", 0, "127.0.0.1:0"),
        ("[::1]:80", "::1", 80, "[::1]:80"),
        ("[::]", "::", 7340, "[::]:7340"),
        ("2001:DB8:0::1", "2001:db8::1", 7340, "[2001:db8::1]:7340"),
        ("[fe80::1%eth0]:9", "fe80::1%eth0", 9, "[fe80::1%eth0]:9"),
        ("büro.example", "xn--bro-hoa.example", 7340, "xn--bro-hoa.example:7340"),
    ],
)
def test_addresses_parse_and_print(text, host, port, shown):
    address = Address.parse(text)
    assert (address.host, address.port, str(address)) == (host, port, shown)
    assert Address.parse(shown) == address


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "host is missing"),
        (":7340", "host is missing"),
        ("7340", "not an IPv4"),
        ("192.168.1.256", "not an IPv4"),
        ("nas:", "not a port"),
        ("nas:65536", "not a port"),
        ("nas:-1", "not a port"),
        ("[::1", "not an IPv6"),
        ("[nas]:1", "not an IPv6"),
        ("::1:7340", r"\[::1\]:7340"),
        ("a b", "not a host name"),
        ("a\r\nb", r'"a\\r\\nb" is not a host name'),
        ("é..b", "not a host name"),
        ("https://nas:7340", "no scheme"),
    ],
)
def test_bad_addresses_name_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        Address.parse(text)
