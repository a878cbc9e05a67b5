"""The working covariance within a subject: its structures, and their estimation."""
