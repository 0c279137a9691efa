"""Open Exposure Data (OED): locations, accounts, peril codes, treaties and their scopes."""
