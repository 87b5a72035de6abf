"""Finding and following bursts in a stream of samples."""
