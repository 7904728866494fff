"""The simulator: procedural towns, a fleet that drives them, and their traffic."""
