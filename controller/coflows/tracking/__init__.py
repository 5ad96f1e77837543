"""From what sources observe, to each flow's activity and progress, to the end of its coflow."""
