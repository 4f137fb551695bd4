"""Systems from frequency responses and from impulse responses."""
