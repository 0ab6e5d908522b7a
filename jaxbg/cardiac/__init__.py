"""The cardiac cell of Pan, Gawthrop, Tran, Cursons and Crampin (2018)."""

from jaxbg.cardiac.whole_cell import cell

__all__ = ["cell"]
