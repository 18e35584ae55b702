"""A job as a whole: its schema, its settings, its plan and its result."""
