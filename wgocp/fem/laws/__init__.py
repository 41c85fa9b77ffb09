"""Data that depend on the state: reading them, rounding their corners, and integrating them."""
