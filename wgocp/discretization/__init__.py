"""The UFL forms, and their assembly into a quadratic programme."""
