"""Connects algorithms to oracles: calls, concurrency, accounting and events."""
