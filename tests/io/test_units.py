import pytest

from jaxbg.errors import InputError
from jaxbg.io.units import convert, converts, parse_quantity


@pytest.mark.parametrize(
    ("unit", "to", "two_of_them"),
    [
        *((micromolar, "mM", 2e-3) for micromolar in ("uM", "µM", "\N{GREEK SMALL LETTER MU}M", "umol/L", "UM")),
        ("fmol/pL", "mM", 2),
        ("nA", "fC/s", 2e6),
        ("pA/pF", "mV/ms", 2),
        ("uA/cm2", "A/m^2", 0.02),
        ("1/(mM*ms)", "1/mM/s", 2000),
        ("ms-1", "1/s", 2000),
        ("MV", "V", 2e-3),
        ("MS", "s", 2e-3),
        ("S", "ms", 2000),
        ("°C", "K", 275.15),
        ("%", "", 0.02),
    ],
)
def test_conversions(unit, to, two_of_them):
    assert convert(2.0, unit, to) == pytest.approx(two_of_them, rel=1e-12)


def test_a_current_is_not_a_current_density():
    assert converts("pA", "nA")
    assert not converts("pA/pF", "nA")


@pytest.mark.parametrize("unit", ["bananas", "9**9**9", "mV/(", "2 mV"])
def test_unknown_units(unit):
    with pytest.raises(InputError, match=r"here: the unit .* is not known\. Use mV"):
        convert(1.0, unit, "mV", "here")


def test_quantities():
    assert parse_quantity("120 nM", "mM") == pytest.approx(1.2e-4)
    assert parse_quantity("-8e1", "mV") == -80
    with pytest.raises(InputError, match="not a number"):
        parse_quantity("5,4", "mM")
