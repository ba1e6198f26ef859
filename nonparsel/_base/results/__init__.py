"""What every result and every bootstrap can say."""
