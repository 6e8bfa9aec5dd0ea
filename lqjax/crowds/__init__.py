"""Games of many players with states of their own, solved by their structure."""
