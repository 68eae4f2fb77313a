"""State as bytes: the container, its versions, and the names under which arrays are kept."""
