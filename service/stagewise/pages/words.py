"""The pages' wording, for readers who know trials and not the API."""

ROLES = {
    "admin": "Administrator",
    "statistician": "Statistician",
    "committee": "Committee",
    "feed": "Data system",
    "sponsor": "Sponsor",
    "system": "Scheduled job",
}
