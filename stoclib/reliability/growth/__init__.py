"""Software reliability growth: models of fault logs, their fits and their forecasts."""
