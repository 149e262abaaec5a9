//! Work on a store as a whole: backup, verify and repair.

pub mod backup;
pub mod repair;
mod salvage;
pub mod verify;
