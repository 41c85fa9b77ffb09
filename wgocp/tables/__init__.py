"""Text files as people, spreadsheets and loggers write them. Nothing here communicates."""
