"""The keys of the table `meta` that several packages read."""

SETTLEMENTS_SENT_KEY = "settlements_sent_s"
ANNOUNCED_KEY = "home_assistant_meters"
HOME_PROBLEMS_KEY = "home_assistant_problems"
FAULTS_KEY = "failing_experts"
RELOAD_KEY = "reloaded"
RESCUED_KEY = "rescued"  # until the agent has made up for it
UNSEALED_KEY = "has_unsealed_slots"
PACE_KEY = "open_meteo"


def fetched_key(site: str, place: tuple[float, float]) -> str:
    """Of a site's last fetch. A site that has moved starts afresh."""
    return f"{PACE_KEY} {place[0]} {place[1]} {site}"
