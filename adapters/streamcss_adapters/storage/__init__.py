"""The session file as SQLite has it: tables, packed arrays, locks and migrations."""
