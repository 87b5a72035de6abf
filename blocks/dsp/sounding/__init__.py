"""What the users send, and what that looks like at a delay."""
