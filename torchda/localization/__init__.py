"""Where variables and observations lie, and how far their influence reaches."""
