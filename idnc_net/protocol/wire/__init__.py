"""What both sides put in datagrams: headers, messages, reports and sealing."""
