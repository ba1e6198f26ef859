"""Set the predictions for new rows against what happened."""
