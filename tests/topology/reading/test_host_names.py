import pytest

from topology.errors import InputError
from topology.reading.host_names import read_host_names

HOSTS = (
    "127.0.0.1 localhost\r\n::1 localhost\r\n\r\n# racks\r\n"
    "10.0.0.1\tWeb1 web1.example  # first\r\n10.0.0.2 db\r\n10.0.0.2 db"
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_systems_hosts_file_is_read(tmp_path, encoding):
    (tmp_path / "hosts").write_bytes(HOSTS.encode(encoding))
    assert read_host_names(tmp_path / "hosts") == {"web1": "10.0.0.1", "web1.example": "10.0.0.1", "db": "10.0.0.2"}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("h2 10.0.0.2", '"h2" is not an address'),
        ("10.0.0.2", "has no name"),
        ("10.0.0.2 H1", "already the name of 10.0.0.1"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, words):
    (tmp_path / "hosts").write_text(f"10.0.0.1 h1\n{line}\n")
    with pytest.raises(InputError, match=f"hosts.*line 2.*{words}"):
        read_host_names(tmp_path / "hosts")
