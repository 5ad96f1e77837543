"""REST, OpenAPI and the dashboard."""
