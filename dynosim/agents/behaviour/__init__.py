"""Where people start, where they go, and their desired velocity."""
