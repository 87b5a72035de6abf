from scattermap.blocks.core.setting_values import from_text, split_override  # noqa: F401
