"""Numerical tools that know nothing of radios."""
