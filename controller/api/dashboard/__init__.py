"""The dashboard: a package, so that a wheel holds its page, scripts and style."""
