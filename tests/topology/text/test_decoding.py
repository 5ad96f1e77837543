import gzip

import pytest

from topology.errors import InputError
from topology.text.decoding import decode, read_bytes
from topology.text.names import parse_name

TEXT = "src;dst\nZürich;São Paulo €\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_any_encoding_and_line_end_gives_the_same_text(encoding, line_end):
    assert decode(TEXT.replace("\n", line_end).encode(encoding)) == TEXT


def test_a_legacy_line_added_to_a_unicode_file_spoils_neither():
    assert decode(TEXT.encode() + TEXT.encode("cp1252")) == TEXT + TEXT


def test_xml_is_read_in_the_encoding_that_it_declares():
    text = '<?xml version="1.0" encoding="windows-1251"?><a>Москва</a>'
    assert decode(text.encode("cp1251")) == text


def test_the_systems_own_code_page_is_understood(monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "cp932")
    assert decode("東京".encode("cp932")) == "東京"


@pytest.mark.parametrize(("name", "encoding"), [("Москва", "cp1251"), ("東京タワー", "cp932"), ("北京", "gbk")])
def test_a_name_in_a_code_page_that_cannot_be_told_is_refused(monkeypatch, name, encoding):
    monkeypatch.setattr("locale.getencoding", lambda: "utf-8")
    with pytest.raises(InputError, match="save the file as UTF-8"):
        parse_name(decode(name.encode(encoding)))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PK\x03\x04....", "save the sheet as CSV"),
        (gzip.compress(b"{}", mtime=0), "gzip"),
        (TEXT.encode("utf-16")[:-1], "not valid UTF-16"),
        (TEXT.encode() * 20 + TEXT.encode("utf-16-le"), "line 41: a zero byte"),
        (b"\xef\xbb\xbf \r\n", "empty"),
    ],
)
def test_what_is_not_text_is_named(data, cause):
    with pytest.raises(InputError, match=cause):
        decode(data)


def test_a_missing_file_is_bad_input_with_a_suggestion(tmp_path):
    (tmp_path / "flows.json").touch()
    with pytest.raises(InputError, match=r'no such file; perhaps you meant "flows\.json"'):
        read_bytes(tmp_path / "flow.json")
    with pytest.raises(InputError, match="cannot be read"):
        read_bytes(tmp_path)


def test_names_that_look_the_same_are_the_same():
    assert {parse_name(name) for name in ("São Paulo", "Sa\u0303o\u00a0Paulo", " São Paulo\u200b")} == {"São Paulo"}
