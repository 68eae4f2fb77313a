"""One unit's rows of any span, with their inputs, read from Kafka when they are asked for."""
