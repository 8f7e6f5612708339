"""What is computed after a fit: predictions, combinations, averages and tests."""
