"""The per-sample logs of lm-evaluation-harness and Inspect, and panels for them to run."""
