//! Multiples, aggregates and fingerprints.

use napi::Result;
use napi::bindgen_prelude::{AsyncTask, Uint8Array};
use napi_derive::napi;
use tallystick_field::{Element, Fingerprinter, Level, Matrix, combine, mul, pow, powers};

use crate::edge::{ensure, fixed, invalid, writable_one};
use crate::job::{Job, spawn};

/// The instruction set in use. Throws if `TALLYSTICK_SIMD` names one that cannot be used.
#[napi(catch_unwind)]
pub fn simd_level() -> Result<&'static str> {
    Level::chosen().map(Level::name).map_err(invalid)
}

#[napi(catch_unwind)]
pub fn gf_scale(factor: u8, input: Uint8Array, mut output: Uint8Array, add: bool) -> Result<()> {
    ensure(input.len() == output.len(), "input and output must have equal lengths")?;
    let apply = if add { Matrix::apply_add } else { Matrix::apply };
    apply(&Matrix::new(1, 1, &[factor]), &[&input], &mut [writable_one(&mut output, &[&input])?]);
    Ok(())
}

fn block_count(blocks: &[u8], block_bytes: usize) -> Result<usize> {
    ensure(block_bytes > 0 && block_bytes.is_multiple_of(16), "a block must be a positive multiple of 16 bytes")?;
    ensure(blocks.len().is_multiple_of(block_bytes), "blocks must hold a whole number of blocks")?;
    Ok(blocks.len() / block_bytes)
}

/// α^position for each position, from a table of the low bits' powers and one of the high bits'.
fn weights_at(alpha: &Element, positions: &[u32]) -> Vec<Element> {
    let top = positions.iter().max().map_or(0, |&top| top as usize);
    let step = top.isqrt() + 1;
    let from_one = |base: &Element| [vec![pow(base, 0)], powers(base, step)].concat();
    let low = from_one(alpha);
    let high = from_one(&low[step]);
    positions.iter().map(|&at| mul(&low[at as usize % step], &high[at as usize / step])).collect()
}

/// Writes the aggregate of `blocks` to `output`, which is one block long.
#[napi(catch_unwind)]
pub fn aggregate(alpha: Uint8Array, blocks: Uint8Array, mut output: Uint8Array) -> Result<()> {
    let alpha = fixed("alpha", &alpha)?;
    block_count(&blocks, output.len())?;
    tallystick_field::aggregate(&alpha, &blocks, writable_one(&mut output, &[&blocks])?);
    Ok(())
}

/// Adds Σ α^position·block to `output`, off the event loop. No user code may reach `blocks` or `output`.
#[napi(catch_unwind, ts_return_type = "Promise<void>")]
pub fn aggregate_at(
    alpha: Uint8Array,
    blocks: Uint8Array,
    positions: Vec<u32>,
    mut output: Uint8Array,
) -> Result<AsyncTask<Job<()>>> {
    let alpha = fixed("alpha", &alpha)?;
    ensure(block_count(&blocks, output.len())? == positions.len(), "each block needs one position")?;
    Ok(spawn(move || {
        let terms: Vec<&[u8]> = blocks.chunks(output.len()).collect();
        combine(&weights_at(&alpha, &positions), &terms, writable_one(&mut output, &[&blocks])?);
        Ok(())
    }))
}

#[napi(catch_unwind)]
pub fn fingerprint(key: Uint8Array, blocks: Uint8Array, block_bytes: u32, mut output: Uint8Array) -> Result<()> {
    let key = fixed("key", &key)?;
    ensure(block_count(&blocks, block_bytes as usize)? * 16 == output.len(), "each block needs 16 bytes of output")?;
    Fingerprinter::new(&key, block_bytes as usize).fingerprint(&blocks, writable_one(&mut output, &[&blocks])?);
    Ok(())
}
