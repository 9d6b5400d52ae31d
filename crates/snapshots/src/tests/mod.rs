//! Tests on packs in memory, which may be ones that no backup would write.

mod memory;
mod mutation;
mod refusals;
mod vectors;
