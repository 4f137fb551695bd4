"""Fast, certified model order reduction."""
