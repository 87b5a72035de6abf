"""The antenna array: its response, its search beams and its analog hardware."""
