"""The compiled loops. Each works in arrays that its caller provides, and releases the GIL."""
