from xml.etree import ElementTree

import pytest

from jaxbg.errors import InputError
from jaxbg.io.safe_xml import MAX_DEPTH, read_xml


@pytest.mark.parametrize(
    ("declared", "encoding"),
    [
        ("UTF-8", "utf-8"),
        ("UTF-8", "utf-8-sig"),
        ("UTF-8", "utf-16"),
        ("UTF-16", "utf-16-le"),
        ("UTF-16", "utf-8"),
        ("UTF-32", "utf-32"),
        ("ISO-8859-1", "latin-1"),
        ("windows-1252", "cp1252"),
    ],
)
def test_every_encoding_gives_the_same_document(tmp_path, declared, encoding):
    path = tmp_path / "model.xml"
    path.write_bytes(f'\r\n<?xml version="1.0" encoding="{declared}"?>\r\n<a>µM &lt;</a>'.encode(encoding))
    text = read_xml(path)
    assert ElementTree.fromstring(text.encode()).text == "µM <"
    assert text.splitlines()[2].startswith("<a>")


def test_a_document_type_is_dropped_and_lines_keep_their_numbers(tmp_path):
    path = tmp_path / "model.xml"
    path.write_text('<!DOCTYPE a SYSTEM\n"absent.dtd">\n<a/>')
    assert read_xml(path).splitlines()[1:] == ["", "<a/>"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'<!DOCTYPE a [\n<!ENTITY x "y">]><a>&x;</a>', "line 2: XML entities, such as 'x'"),
        (b'<!DOCTYPE a [<!ENTITY x SYSTEM "other.txt">]><a>&x;</a>', "never expanded"),
        (b'<!DOCTYPE a SYSTEM "absent.dtd"><a>&nbsp;</a>', "'nbsp'"),
        (b"<a>\n<b></a>", "line 2, column 6: this is not well-formed"),
        (b"<a>" * (MAX_DEPTH + 1), "nested more than"),
        (b"<a>\n\xb5</a>", "line 2: the text is not UTF-8"),
        (b'<?xml version="1.0" encoding="rot13"?><a/>', "unknown encoding"),
        (b" \n", "is empty"),
        (b"<a>" + b" " * 2000 + b"</a>", "the limit"),
    ],
)
def test_refusals_name_the_cause(tmp_path, content, message):
    path = tmp_path / "model.xml"
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_xml(path, max_bytes=2000)


def test_a_folder_or_a_missing_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a file"):
        read_xml(tmp_path)
    with pytest.raises(InputError, match="Cannot read"):
        read_xml(tmp_path / "absent.xml")
