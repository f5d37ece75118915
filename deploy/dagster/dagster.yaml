# Copy this to the folder that DAGSTER_HOME names.
telemetry:
  enabled: false
python_logs:  # Each stage of rpd-dask then shows in the run's log.
  managed_python_loggers: [rpd_dask]
  python_log_level: INFO
