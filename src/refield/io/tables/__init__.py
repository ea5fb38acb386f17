"""Tables in any format, behind one interface."""
