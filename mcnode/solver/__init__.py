"""The central solver, which sees every utility. No daemon runs any of it."""
