"""Confirmatory adaptive trials with several time-to-event endpoints."""

__version__ = "0.2.0"
