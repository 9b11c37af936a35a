"""What a design costs in energy, area and time: counts of actions times unit prices."""
