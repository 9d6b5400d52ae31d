//! Snapshots of folders, as chunks in packs. This crate knows nothing of stores: its `Host` keeps the packs.

pub mod backup;
pub mod browse;
mod chunker;
mod codec;
pub mod copy;
mod disk;
mod error;
pub mod index;
pub mod node;
mod packer;
mod patterns;
pub mod prune;
pub mod repository;
pub mod restore;
pub mod table;
#[cfg(test)]
mod tests;

pub use error::{Error, Problem, Result};
