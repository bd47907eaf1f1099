# No curves are logged, and Lightning is not imported.
