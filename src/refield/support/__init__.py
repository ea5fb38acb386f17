"""What every layer needs: errors, options, threads, memory limits, files and seeds."""
