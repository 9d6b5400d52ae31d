//! The one way to compare keys, fingerprints and sealed blocks.

/// Whether two secrets are equal, in a time that depends only on their lengths.
// This is the routine with which ring checks its own tags. Only the public name is deprecated.
#[allow(deprecated)]
pub(crate) fn equal_secrets(a: &[u8], b: &[u8]) -> bool {
    ring::constant_time::verify_slices_are_equal(a, b).is_ok()
}
