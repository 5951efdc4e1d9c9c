"""Learning rules, and what keeps weights and activity in bounds."""
