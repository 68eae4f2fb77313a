"""What a unit is doing, worked out and worded once for `brsl status`, the page and the metrics."""
