//! Changes of members and trust, and nodes that return by themselves.

mod clients;
mod hostile;
mod keeping;
mod members;
mod refusals;
mod returns;
