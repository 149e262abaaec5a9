//! Work on a store as a whole: backup, restore, verify and repair.

pub mod backup;
pub mod repair;
#[cfg(feature = "cli")]
pub mod restore;
mod salvage;
mod switch;
pub mod verify;
