"""What is settled before the work starts, and the job that the stages share."""
