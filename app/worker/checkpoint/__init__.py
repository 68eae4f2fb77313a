"""What makes a partition's progress durable, and takes it up again."""
