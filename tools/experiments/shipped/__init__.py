"""The other shipped experiments."""
