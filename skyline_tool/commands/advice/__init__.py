"""What the user should know about their results, in words."""
