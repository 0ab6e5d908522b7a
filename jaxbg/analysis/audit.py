"""The audit of a model that has no stoichiometry."""

from jaxbg.analysis.audit_laws import with_laws

__all__ = ["with_laws"]
