"""What every layer needs: array helpers, compilation, statuses, printing, files and progress."""
