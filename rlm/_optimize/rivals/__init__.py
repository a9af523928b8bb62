"""The methods with which Adachi, Okuno and Takeda compare theirs."""
