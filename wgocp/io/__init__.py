"""Reading problem files, and writing and reading results."""
