"""What commands are made of: each runs one step of the science over a study."""
