"""The commands: arguments, progress and exit codes. Nothing else imports this package."""
