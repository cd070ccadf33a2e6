//! Scenes that are staged by hand, with the simulator's parts.

mod cluster;
mod log;
mod rejoin;
mod schedules;
