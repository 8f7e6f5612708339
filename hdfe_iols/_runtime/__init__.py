"""How passes over rows are compiled and run. Nothing here knows about regressions."""
