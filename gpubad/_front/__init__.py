"""What users call: functions, command line, plots and reports."""
