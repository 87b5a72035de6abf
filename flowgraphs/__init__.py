"""How blocks are wired and run."""
