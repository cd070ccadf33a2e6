//! Changes of members and trust, and nodes that return by themselves.

mod clients;
mod members;
mod refusals;
mod returns;
