"""Bond graphs proper: components and junctions joined by bonds, which compile to a `Model`."""

from jaxbg.bondgraph.elements import TF, C, Ce, One, R, Re, Re_GHK, Se, Sf, Zero
from jaxbg.bondgraph.graph import BondGraph

__all__ = ["TF", "BondGraph", "C", "Ce", "One", "R", "Re", "Re_GHK", "Se", "Sf", "Zero"]
