"""The methods that the paper races against."""
