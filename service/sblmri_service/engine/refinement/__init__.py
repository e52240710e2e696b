"""Refining stored sessions in the background: the server's queue of jobs, and the process that works through it."""
