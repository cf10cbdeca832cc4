"""The one door for users' input. Below it, everything is a checked array or record."""
