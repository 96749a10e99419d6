"""Reading users' files, as they are really saved. What is unclear is refused, never guessed."""
