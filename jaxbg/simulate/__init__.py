"""Protocols, `simulate` and its solutions."""
