"""Problem files in TOML, with their formulas and tables of points."""
