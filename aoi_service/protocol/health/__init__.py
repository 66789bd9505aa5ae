"""Why a sender's streams are stale: what it finds and reports, and what others make of that."""
