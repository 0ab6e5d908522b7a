import pytest

import jaxbg


@pytest.fixture(scope="session")
def pair():
    """A <-> B, which ends with two thirds of A + B in B, at the rate 3/s."""
    parts = jaxbg.Species("A", 1.0), jaxbg.Species("B", 0.0), jaxbg.Reaction("r", "A <-> B", 2.0, 1.0)
    return jaxbg.Model(*parts, name="pair")
