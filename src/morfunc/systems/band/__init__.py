"""The greedy search over a band of frequencies, and its error bound."""
