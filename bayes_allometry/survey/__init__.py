"""From plot draws to population estimates. Nothing here knows of trees."""
