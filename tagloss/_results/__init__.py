"""The results of a fit, and what can be computed from them."""
