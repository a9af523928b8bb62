"""What is expected of the factors. Each prior gives a line its diagonal or dense terms."""
