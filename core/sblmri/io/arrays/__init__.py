"""Formats that hold bare arrays: finding out what an array is, and along which axes."""
