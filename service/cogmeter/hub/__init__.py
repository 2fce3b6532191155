"""`cogmeter hub`: a copy of every sharing home's history, and a console that lists them."""
