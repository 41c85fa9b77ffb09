"""Meshes and their tagged parts: building, reading, refining and checking them."""
