import struct
import zipfile

import numpy as np
import pytest

from jaxbg import InputError
from jaxbg.io.recordings import read_channel_data, read_recording

HEADER = "time (ms),voltage (mV),current (nA)\n"


@pytest.fixture
def table(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "data.csv").write_text(text, encoding=encoding)
        return tmp_path / "data.csv"

    return write


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (HEADER + "0,-80,0.5\n0.1,20,1.5\n", {}),
        ("Cell 3\n\nI [pA];t [s];Vm [V]\n500;0;-0,08\n1500;0,0001;0,02\n", {}),
        ("time_ms\tV_mV\tI_nA\tnote\n0\t-80\t0.5\tx\n0.1\t20\t1.5\ty\n", {}),
        (
            "time,V (mV),IKr\n0,-80,500\n0.1,20,1500\n",
            {"columns": {"current": "IKr"}, "units": {"time": "ms", "current": "pA"}},
        ),
    ],
)
def test_a_table_s_units_and_spellings(table, text, options):
    recording = read_recording(table(text, "utf-16"), **options)
    assert [*recording.time, *recording.voltage, *recording.current] == pytest.approx([0, 1e-4, -80, 20, 0.5, 1.5])


def test_sweeps_and_densities(table):
    recording = read_recording(table("sweep,t (s),V (mV),I (pA/pF)\n1,0,0,3\n1,1,0,4\n2,0,9,5\n2,1,9,6\n"))
    assert recording.unit == "A/F" and recording.current.tolist() == [3, 4, 5, 6]
    assert recording.elapsed.tolist() == [0, 1, 2, 3]


def test_curves(table):
    text = "V (mV),m_inf,tau_m (ms),h steady state (%),tau_h_s,tau_ms,current (pA),remarks\n"
    text += "0,0.1,2,90,1,7,5,cell 2\n10,0.2,,80,2,8,6\n"
    curves = [(c.kind, c.gate, c.values.tolist()) for c in read_channel_data(table(text))]
    assert curves == [
        ("steady_state", "m", [0.1, 0.2]),
        ("time_constant", "m", [0.002]),
        ("steady_state", "h", pytest.approx([0.9, 0.8])),
        ("time_constant", "h", [1, 2]),
        ("time_constant", None, pytest.approx([0.007, 0.008])),
        ("current", None, pytest.approx([0.005, 0.006])),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "0,0,1\n1,0,NaN\n", "row 3: current is 'NaN'"),
        (HEADER + "0,0,1\n1,,1\n", "row 3: voltage is empty"),
        (HEADER + "0,0,1\n2,0,1\n1,0,1\n", "row 4: time 1 comes after 2"),
        (HEADER + "0,0,1\n0,0,1\n", "row 3: time 0 is repeated"),
        ("sweep," + HEADER + "1,0,0,1\n2,0,0,1\n1,1,0,1\n", "row 4: sweep 1 comes again"),
        ("time (ms),current (nA)\n0,1\n1,2\n", "has no column 'voltage'"),
        ("time (ms),voltage (mV),current\n0,0,1\n1,0,2\n", "column 'current' has no unit"),
        ("time (ms),voltage (V),current (nA)\n0,-80,1\n1,0,2\n", "row 2: voltage -80000 mV"),
        ("time (ms),voltage (mV),current (mV)\n0,0,1\n1,0,2\n", "measures something else"),
        ("V (mV),tau_m\n0,1\n", "column 'tau_m' has no unit"),
        ("V (mV),tau_m (s)\n0,1\n5,-1\n", "row 3: tau_m -1 s is not above 0"),
        ("V (mV),m_inf\n0,1\n5,80\n", "row 3: m_inf 80 is far outside"),
        ("V (mV),alpha\n0,1\n", "column 'alpha' is not known"),
        ("V (mV),I (nA)\n" + "0,1\n" * 300, "no column 'time'"),
    ],
)
def test_bad_tables(table, text, message):
    with pytest.raises(InputError, match=rf"data\.csv.*{message}"):
        read_channel_data(table(text))


@pytest.mark.parametrize("single", [False, True])
def test_a_datalog_from_myokit(tmp_path, single):
    myokit = pytest.importorskip("myokit")
    log = myokit.DataLog(time="engine.time")
    log["engine.time"], log["membrane.V"], log["ikr.IKr"] = [0.0, 0.5], [-80.0, 20.0], [1.0, 2.0]
    log.save(str(tmp_path / "bare.zip"), myokit.SINGLE_PRECISION if single else myokit.DOUBLE_PRECISION)
    bare = read_recording(tmp_path / "bare.zip")
    assert (bare.time[1], bare.voltage[1], bare.current[1]) == (5e-4, 20, 2)
    assert "current in nA" in bare.notes[0]

    log["ina.INa"] = [3000.0, 4000.0]
    log.meta["cell"] = "3"  # Without any of its own, Myokit drops the columns' metadata too.
    log.cmeta["ina.INa"]["unit"] = "[pA]"
    log.save(str(tmp_path / "two.zip"))
    with pytest.raises(InputError, match=r"ikr\.IKr or ina\.INa"):
        read_recording(tmp_path / "two.zip")
    assert read_recording(tmp_path / "two.zip", columns={"current": "ina.INa"}).current.tolist() == [3, 4]


def test_an_axon_file(tmp_path):
    writer, path = pytest.importorskip("pyabf.abfWriter"), tmp_path / "steps.abf"
    currents = np.outer([1.0, 2.0], np.linspace(0, 400, 1280))
    writer.writeABF1(currents, str(path), 10_000)
    # pyabf writes the short header, so the long one's table of epochs is put in here.
    written = path.read_bytes()
    header = bytearray(written[:2048].ljust(6144, b"\0"))
    struct.pack_into("i", header, 40, 12)
    path.write_bytes(header + written[2048:])
    with pytest.raises(InputError, match="neither a recorded voltage nor a command"):
        read_recording(path)

    fields = [("8s", 1346, [b"mV      "]), ("h", 2296, [1]), ("h", 2300, [1]), ("2h", 2308, [1, 1])]
    fields += [("2f", 2348, [-80, -20]), ("2f", 2428, [0, 30]), ("2i", 2508, [180, 500])]
    for layout, offset, values in fields:
        struct.pack_into(layout, header, offset, *values)
    path.write_bytes(header + written[2048:])
    recording = read_recording(path)
    assert recording.current == pytest.approx(currents.ravel() / 1e3, abs=1e-4)
    assert recording.time[[1, 1280]].tolist() == [1e-4, 0]
    assert recording.voltage[[100, 400, 1380, 1680]].tolist() == [-80, -20, -80, 10]


def test_damaged_and_missing_files(tmp_path):
    for name in ("junk.zip", "junk.abf"):
        with pytest.raises(InputError, match=f"Cannot read .*{name}"):
            read_recording(tmp_path / name)
        (tmp_path / name).write_bytes(b"junk")
        with pytest.raises(InputError, match=f"{name} is not"):
            read_recording(tmp_path / name)
    for length, message in ((2, "damaged"), (10**9, "the limit is")):
        with zipfile.ZipFile(tmp_path / "short.zip", "w") as archive:
            archive.writestr("structure.txt", f"3\n{length}\nd\ntime\ntime\nvoltage\ncurrent")
            archive.writestr("data.bin", bytes(40))
        with pytest.raises(InputError, match=message):
            read_recording(tmp_path / "short.zip")
