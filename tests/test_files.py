import errno

import pandas as pd
import pytest

from jaxbg import InputError
from jaxbg.files import replacing, write_csv


def test_a_full_disk_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "results.csv"
    path.write_text("earlier")
    with pytest.raises(InputError, match="No space"), replacing(path) as scratch:
        scratch.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_csv(tmp_path / "table.csv", pd.DataFrame({"=name": ["@sum(A1)", "plain"], "value": [-1.5, 2]}))
    assert (tmp_path / "table.csv").read_text().splitlines() == [
        "'=name,value",
        "'@sum(A1),-1.5",
        "plain,2.0",
    ]
