"""The model file: YAML that a person can read and diff."""

from jaxbg.files import PathLike, write_text
from jaxbg.io.exporting import stored_stimulus
from jaxbg.io.model_file.reader import parse_model
from jaxbg.io.model_file.writer import model_text
from jaxbg.io.safe_xml import read_text
from jaxbg.network.base import BaseModel
from jaxbg.network.model import Model
from jaxbg.simulate.pacing import Pacing

__all__ = ["model_text", "parse_model", "read_model_file", "write_model_file"]

MAX_BYTES = 20_000_000


def read_model_file(path: PathLike, *, rebalance: bool = False) -> Model:
    return parse_model(read_text(path, MAX_BYTES), str(path), rebalance)


def write_model_file(model: BaseModel, path: PathLike, pacing: Pacing | None = None) -> None:
    write_text(path, model_text(model, stored_stimulus(model, pacing)))
