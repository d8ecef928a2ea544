"""The session file: its schema, its cells and its log."""
