"""Refining the mesh until the estimated errors meet an accuracy."""
