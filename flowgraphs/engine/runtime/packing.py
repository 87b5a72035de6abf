from scattermap.blocks.core.packing import pack, unpack  # noqa: F401
