"""Support changes, conditions and silence as alarms."""
