"""The default method, which joins Algorithm 1, tracking and reviews."""
