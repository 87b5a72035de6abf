"""The channel models that the emulator plays: scenarios, and channels from other simulators."""
