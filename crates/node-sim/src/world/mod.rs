//! One run: machines, links, clients and a dealer, on one agenda.

mod calls;
mod dealing;
mod errands;
mod inspection;
mod intrigues;
mod network;
mod operators;
mod run;
mod state;
mod steps;
mod troubles;
mod upkeep;

pub(crate) use self::state::World;
