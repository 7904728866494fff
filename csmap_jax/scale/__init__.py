"""Where a run executes: one region at a time, from a state folder, or on Apache Beam."""
