"""Experiments that reproduce the paper."""
