"""The base of protocols and results."""

from typing import Any, Self

import equinox as eqx


class Record(eqx.Module):
    """An equinox module without the two costs that would together exceed that of integrating a beat."""

    # Equinox would build a new module for each method that is looked up.
    __getattribute__ = object.__getattribute__

    @classmethod
    def _unchecked(cls, **fields: Any) -> Self:
        """Skips equinox's search of every field for mistakes. All the fields must be given."""
        record = object.__new__(cls)
        vars(record).update(fields)
        return record
