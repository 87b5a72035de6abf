"""Starting a chain, and changing it while it runs."""
