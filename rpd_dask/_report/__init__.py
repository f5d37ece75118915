"""The HTML report, and the samples and bands that it shares with the plots."""
