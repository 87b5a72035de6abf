"""Blocks that turn a sweep into an angle-delay power profile."""
