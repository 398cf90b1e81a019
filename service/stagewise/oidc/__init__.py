"""OpenID Connect: who the provider says that someone is. Rights come from grants alone."""
