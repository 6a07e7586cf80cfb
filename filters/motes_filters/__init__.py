"""The filters that come with motes."""
