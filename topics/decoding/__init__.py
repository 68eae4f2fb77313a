"""From a record's bytes to a JSON document, whatever its producer wrapped it in."""
