"""The HTTP service: thin routers, authentication and problem responses."""
