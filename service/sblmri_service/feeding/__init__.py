"""Whole scans on their way into sessions: from a file, another scan, the demo, a sender or a scanner."""
