"""Stock ground stations and a vehicle, on the two ends of a slow link."""
