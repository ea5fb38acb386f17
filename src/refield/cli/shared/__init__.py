"""What the commands share: options, the loading of maps, and the writing of results."""
