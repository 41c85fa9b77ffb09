"""Problem files in TOML, with their formulas."""
