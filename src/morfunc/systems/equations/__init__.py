"""What the algorithms see of a system, and solving with it."""
