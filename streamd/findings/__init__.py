"""What an investigator reads: communities, round trips, exposure and alerts."""
