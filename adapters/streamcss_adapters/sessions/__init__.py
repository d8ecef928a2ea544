"""Logged runs: driving, resuming, replaying, worklists and export."""
