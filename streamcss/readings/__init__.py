"""Checks of readings, in a run and in new rows. Those that look wrong are set aside."""
