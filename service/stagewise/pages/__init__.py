"""The pages under /ui: the same gate and use cases as the API, for people in a browser."""
