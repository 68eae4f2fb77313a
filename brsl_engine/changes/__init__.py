"""Reviews, which decide when an equation's terms have changed."""
