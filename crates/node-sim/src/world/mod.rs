//! One run: machines, links, clients and a dealer, on one agenda.

mod errands;
mod network;
mod run;
mod state;
mod steps;
mod troubles;

pub(crate) use self::state::World;
