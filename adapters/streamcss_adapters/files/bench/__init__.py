"""What comes back from the bench besides worklists: tables with holes, and plates."""
