"""The commands at work on public data: sources, command lines and figures."""
