"""What a user asks of a problem, answered by whichever route suits it."""
