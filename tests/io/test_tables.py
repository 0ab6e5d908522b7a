import numpy as np
import pytest

from jaxbg.errors import InputError
from jaxbg.io import delimited
from jaxbg.io.tables import read_table

KNOWN = ["Ke", "Cai", "scale:K", "kappa:Na.m"]
CLEAN = "Ke,Cai (µM),scale:K\n5.4,0.12,1\n8,0.25,-0.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, known=KNOWN, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, known, **options)

    return write_and_read


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", "   ", " , ")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n,,,\n")},
    "decimal comma": EUROPEAN,
    "decimal comma and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal comma": 'Ke,Cai (uM),scale:K\n"5,4","0,12",1\n8,"0,25","-0,5"',
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "My sweep, second try, final\n\n" + CLEAN,
    "title and settings": "My sweep\nTemperature,37\n" + CLEAN,
    "comments": "# made today\n" + CLEAN + "# the end\n",
    "numpy's header": "# Ke Cai (uM) scale:K\n5.4 0.12 1\n8 0.25 -0.5\n",
    "row of units": "Ke,Cai,scale:K\nmM,uM,\n5.4,0.12,1\n8,0.25,-0.5\n",
    "pandas's index": ",Ke,Cai [nM],scale:K\n0,5.4,120,1\n1,8,250,-0.5\n",
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
}
RESPELLED = {"capitals": CLEAN.upper(), "lower case": CLEAN.lower(), "suffix": CLEAN.replace(" (µM)", "_uM")}


@pytest.mark.parametrize(
    ("form", "known"), [*((form, KNOWN) for form in SAVED | RESPELLED), *((form, None) for form in SAVED)]
)
def test_a_table_reads_the_same_however_it_was_saved(read, form, known):
    table = read((SAVED | RESPELLED)[form], known)
    assert table.names == ("Ke", "Cai", "scale:K")
    assert table.column("Ke", "mM").tolist() == [5.4, 8]
    assert table.column("Cai", "mM") == pytest.approx([0.12e-3, 0.25e-3], rel=1e-14)
    assert table.column("scale:K", "").tolist() == [1, -0.5]


@pytest.mark.parametrize("known", [KNOWN, None])
def test_one_column_with_decimal_commas(read, known):
    assert read("Ke and Cai\nKe\n5,4\n8\n", known).column("Ke").tolist() == [5.4, 8]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("Ke\n", "no rows"),
        ("5.4,1\n8,2\n", "row 1: there are no column names"),
        ("Title\nKe,kappa:Na.n\n1,2\n", "row 2: unknown column 'kappa:Na.n'. Did you mean 'kappa:Na.m'"),
        ("Ke,KE\n1,2\n", "two columns for 'Ke'"),
        ("Ke,,Cai\n1,7,2\n", "column 2 has values but no name"),
        ("Cai\n1\n", "no column 'Ke'"),
        ("Ke,Cai\n1,2\n\n,3\n", "row 4: Ke is empty"),
        ("Ke\nhigh\n2\n", "row 2: Ke is 'high'"),
        ("Ke\n1\nNaN\n", "row 3: Ke is 'NaN'"),
        ("Ke\nNA\n1\n", "row 2: Ke is 'NA'"),
        ("Ke\n1\n#DIV/0!\n", "row 3: Ke is '#DIV/0!'"),
        ("Ke\n1\n1e999\n", "row 3.*not a finite number"),
        ("Ke\n1_0\n", "row 2.*not a finite number"),
        ("Ke,Cai\n5,4,0,1\n", "row 2: 4 values under 2 column names"),
        ("Ke\tCai\n1,250\t2\n", "row 2.*decimal mark or a thousands separator"),
        ("Ke;Cai\n1.250;2\n", "row 2.*decimal mark or a thousands separator"),
        ("Ke;Cai\n1,5;2\n1.250;2\n", "row 3.*one decimal mark"),
        ("Ke (mV)\n1\n", "column 'Ke'.*'mV' measures something else"),
        (b"PK\x03\x04....", "Save the table as CSV"),
        (bytes(range(256)), "binary data"),
    ],
)
def test_bad_tables_are_refused_with_file_row_and_cause(read, content, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read(content).column("Ke", "mM")


def test_badly_written_rows_are_not_skipped_as_titles(read):
    with pytest.raises(InputError, match="row 2: V is '80-'"):
        read("V,I\n80-,2-\n40-,1-\n0,1\n40,2\n", None).column("V")


def test_the_decimal_mark_can_be_stated(read):
    assert read("Ke\tCai\n1,250\t2\n", decimal=",").column("Ke").tolist() == [1.25]


def test_exact_case_wins_and_a_tie_is_refused(read):
    assert read("k:A,K:A\n1,2\n", ["K:A", "k:A"]).column("K:A").tolist() == [2]
    with pytest.raises(InputError, match="may be K:A or k:A"):
        read("k:a\n1\n", ["K:A", "k:A"])


@pytest.mark.parametrize("known", [["time"], None])
def test_columns_named_by_numbers(read, known):
    table = read("time (ms),-80,20\n0,1,2\n1,3,4\n", known, allow_unknown=True)
    assert table.names == ("time", "-80", "20")
    assert table.column("-80").tolist() == [1, 3]


def test_a_recording(read):
    table = read("T (s),note,I\n0,a,\n0.5,b,NA\n0.5,c,2\n", ["time", "I"], aliases={"t": "time"}, allow_unknown=True)
    assert table.column("time", "ms", unit_required=True).tolist() == [0, 500, 500]
    assert table.text("note") == ("a", "b", "c")
    np.testing.assert_equal(table.column("I", allow_missing=True), [np.nan, np.nan, 2])
    with pytest.raises(InputError, match=r"row 4: time 0\.5 is repeated"):
        table.column("time", increasing=True)
    with pytest.raises(InputError, match=r"no unit.*'I \(nA\)'"):
        table.column("I", "nA", unit_required=True, allow_missing=True)


def test_a_long_table_keeps_every_digit(read):
    values = np.random.default_rng(0).normal(size=100_000)
    table = read("Ke;Cai\n" + "".join(f"{value};1\n" for value in values).replace(".", ","))
    np.testing.assert_array_equal(table.column("Ke"), values)
    assert table.rows[-1] == 100_001


def test_the_size_limit_and_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        read_table(tmp_path / "large.csv")
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(delimited.MAX_BYTES + 1)
    with pytest.raises(InputError, match="50 MB"):
        read_table(tmp_path / "large.csv")
