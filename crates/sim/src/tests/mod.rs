//! Scenes that are staged by hand, with the simulator's parts.

mod cluster;
mod delays;
mod log;
mod rejoin;
mod schedules;
mod timed;
mod two;
