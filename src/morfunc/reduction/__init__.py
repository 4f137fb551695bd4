"""Pure functions from models to reduced models, and what they need around them."""
