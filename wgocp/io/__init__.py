"""Problem files, tables, saved results and pictures."""
