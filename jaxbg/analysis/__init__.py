"""Drift, energy, steady states, sensitivities and audits."""
