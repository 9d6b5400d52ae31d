//! The choice of instruction set.

use crate::Error;

/// An instruction set that this CPU has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Level;

impl Level {
    /// The level in use.
    pub fn chosen() -> Result<Self, Error> {
        Ok(Self)
    }

    pub fn name(self) -> &'static str {
        "scalar"
    }
}
