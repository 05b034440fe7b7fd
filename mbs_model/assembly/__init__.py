"""From declarations and data to a `Problem`."""
