"""Maps over executors."""
