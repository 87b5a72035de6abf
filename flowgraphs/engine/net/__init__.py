"""Sockets and messages between processes and hosts."""
