"""Tables of money: losses by year and event, or by event with its rate."""
