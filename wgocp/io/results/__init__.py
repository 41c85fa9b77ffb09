"""Folders of results: the summary, ParaView files and the saved state."""
