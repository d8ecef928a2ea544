"""Plain array code. It knows nothing of requests, budgets or instruments."""
