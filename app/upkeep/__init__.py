"""Looking after a plant's stored state from outside the workers: backups, removal, status, edits."""
