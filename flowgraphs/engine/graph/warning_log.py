from scattermap.blocks.core.warning_log import WarningLog  # noqa: F401
