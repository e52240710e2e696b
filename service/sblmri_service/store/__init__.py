"""What is on disk: a catalog of sessions, and for each session its own SQLite database and checkpoint."""
