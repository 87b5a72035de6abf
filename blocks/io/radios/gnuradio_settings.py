"""The settings that the GNU Radio source and sink share."""

import re
from typing import Self

from pydantic import field_validator, model_validator

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.settings import Settings, param

PEERS = {"pull": "PUSH Sink", "sub": "PUB Sink", "req": "REP Sink"}
PEERS |= {"push": "PULL Source", "pub": "SUB Source", "rep": "REQ Source"}


class LinkSettings(Settings):
    pattern: str
    address: str
    bind: bool
    key: str = param("", "The Filter Key of GNU Radio's PUB or SUB block")
    timeout_s: float = param(30.0, "The longest wait for GNU Radio; 0 for no limit", unit="s", ge=0, le=86400)

    @field_validator("address")
    @classmethod
    def _check_address(cls, address: str) -> str:
        tcp = re.fullmatch(r"tcp://[^\s/]+:(\d{1,5})", address)
        if not (tcp and 0 < int(tcp[1]) < 2**16) and not re.fullmatch(r"ipc://.+", address):
            raise ValueError("should be tcp://HOST:PORT or ipc://PATH")
        return address

    @model_validator(mode="after")
    def _check_key(self) -> Self:
        if self.key and self.pattern not in ("pub", "sub"):
            raise ValueError(f"key: only PUB/SUB sockets have one, but pattern is '{self.pattern}'")
        return self

    def likely_cause(self) -> str:
        """Why the peer may not be there."""
        side = "connects" if self.bind else "binds"
        key = f" with the key '{self.key}'" if self.key else ""
        return f"is its flowgraph running, with a ZMQ {PEERS[self.pattern]} that {side} to this address{key}?"

    def refuse_changes_to_link(self, opened_with: Self) -> None:
        for name, value in self:
            if name not in ("timeout_s", "end_after_s", "wait") and value != getattr(opened_with, name):
                raise InputError(f"{name}: cannot change while the link is open; replace the block instead")
