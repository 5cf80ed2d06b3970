"""Plain data: scenarios, utilities, node configurations, messages and results."""
