"""The types that every layer shares, with their checks, limits and errors."""
