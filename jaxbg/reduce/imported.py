"""What a model read from another tool's file has beside its equations."""

import dataclasses

from jaxbg.reduce.equations import EquationStructure

CLOCK = "(time)"  # the state that stands for time, in the few models that use it outside their stimulus


@dataclasses.dataclass(frozen=True, eq=False)
class ImportedStructure(EquationStructure):
    defaults: tuple[float, ...]  # the file's own values, for where JAX is tracing the model's
