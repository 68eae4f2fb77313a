"""Going on under another dictionary: calibrate on the rows that are kept, and inherit the rest."""
