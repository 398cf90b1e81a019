"""The payloads of the API, and their translation to and from the statistics."""
