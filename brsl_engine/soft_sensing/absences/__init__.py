"""Going on without some channels: estimating an input, and starting before a channel has come."""
