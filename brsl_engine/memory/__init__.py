"""The long memory: each output against its terms, over thousands of rows and the whole operating range."""
