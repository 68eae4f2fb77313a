"""From queued samples to rows on a model's time grid."""
