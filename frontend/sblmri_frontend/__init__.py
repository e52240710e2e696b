"""The browser page, as static files."""
