//! Turns JavaScript values into Rust ones, refusing those that would be unsound.

use std::fmt::Display;
use std::ops::Range;

use napi::bindgen_prelude::Uint8Array;
use napi::{Error, Result, Status};

pub fn invalid(reason: impl Display) -> Error {
    Error::new(Status::InvalidArg, reason.to_string())
}

pub fn ensure(condition: bool, reason: &str) -> Result<()> {
    if condition { Ok(()) } else { Err(invalid(reason)) }
}

/// The bytes of an argument that must have exactly `N`.
pub fn fixed<const N: usize>(name: &str, bytes: &[u8]) -> Result<[u8; N]> {
    bytes.try_into().map_err(|_| invalid(format!("{name} must be {N} bytes, not {}", bytes.len())))
}

/// A JavaScript number that must be a whole number from 0 to 2^53.
pub fn whole(name: &str, value: f64) -> Result<u64> {
    if (0.0..=9_007_199_254_740_992.0).contains(&value) && value.fract() == 0.0 {
        Ok(value as u64)
    } else {
        Err(invalid(format!("{name} must be a whole number, not {value}")))
    }
}

fn span(bytes: &[u8]) -> Range<usize> {
    let start = bytes.as_ptr() as usize;
    start..start + bytes.len()
}

/// Borrows `outputs` for writing, once it is known that none overlaps another or an input.
pub fn writable<'a>(
    outputs: impl IntoIterator<Item = &'a mut Uint8Array>,
    inputs: &[&[u8]],
) -> Result<Vec<&'a mut [u8]>> {
    let outputs: Vec<&mut Uint8Array> = outputs.into_iter().collect();
    let overlap = |a: &Range<usize>, b: Range<usize>| a.start.max(b.start) < a.end.min(b.end);
    for (index, output) in outputs.iter().enumerate() {
        let own = span(output);
        let mut others = outputs[..index].iter().map(|other| span(other)).chain(inputs.iter().map(|other| span(other)));
        ensure(!others.any(|other| overlap(&own, other)), "an output overlaps another buffer")?;
    }
    // SAFETY: the check above shows that no other slice of this call aliases an output.
    Ok(outputs.into_iter().map(|output| unsafe { output.as_mut() }).collect())
}

/// `writable` for a single output.
pub fn writable_one<'a>(output: &'a mut Uint8Array, inputs: &[&[u8]]) -> Result<&'a mut [u8]> {
    Ok(writable([output], inputs)?.remove(0))
}
