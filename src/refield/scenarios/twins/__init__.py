"""Twins of a user's observation: its survey with a new sky, and the null tests that suit it."""
