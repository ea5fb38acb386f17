"""What every layer needs: errors, threads, files and seeds."""
