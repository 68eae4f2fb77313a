"""What both methods stand on: calibration, the pool of recent rows, and what they publish."""
