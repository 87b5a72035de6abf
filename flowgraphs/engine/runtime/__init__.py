"""Running the blocks of one process."""
