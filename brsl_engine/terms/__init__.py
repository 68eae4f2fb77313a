"""From the text of a term to its value on each row."""
