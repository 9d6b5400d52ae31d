//! Node bindings: check arguments, call, return.

pub mod bls;
pub mod durable;
pub mod edge;
pub mod files;
pub mod job;
pub mod kernels;
mod local_rows;
pub mod process;
pub mod robust;
pub mod rows;
pub mod shards;
pub mod snapshots;
mod spread;
pub mod sqlite;
pub mod tokens;
