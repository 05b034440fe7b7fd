"""From a declaration and data to the one matrix form that every solver takes."""
