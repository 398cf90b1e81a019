"""The former place of `stagewise.compute.documents`."""

from stagewise.moved import keep_moved_names

keep_moved_names(__name__)
