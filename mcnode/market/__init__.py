"""The market: an auctioneer that finds link prices from capacities. No sockets, no clock."""
