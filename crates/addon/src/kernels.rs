//! Reed-Solomon, aggregates and fingerprints.

use napi::Result;
use napi::bindgen_prelude::{AsyncTask, Uint8Array};
use napi_derive::napi;
use tallystick_field::{Element, Fingerprinter, Level, Matrix, ReedSolomon, combine, mul, pow};

use crate::edge::{ensure, fixed, invalid, writable, writable_one};
use crate::job::{Job, spawn};

/// The instruction set in use. Throws if `TALLYSTICK_SIMD` names one that cannot be used.
#[napi(catch_unwind)]
pub fn simd_level() -> Result<&'static str> {
    Level::chosen().map(Level::name).map_err(invalid)
}

/// A linear map from shards to shards. Its methods take the inputs and then the outputs, in one list.
#[napi]
pub struct ShardMap(Matrix);

#[napi]
impl ShardMap {
    /// The map from the shards `sources` of the code on `points` to its shards `targets`.
    #[napi(constructor, catch_unwind)]
    pub fn new(points: Uint8Array, sources: Vec<u32>, targets: Vec<u32>) -> Result<Self> {
        let indices = |list: Vec<u32>| list.into_iter().map(|index| index as usize).collect::<Vec<_>>();
        let parity = points.len().saturating_sub(sources.len());
        let code = ReedSolomon::new(sources.len(), parity, Some(&points)).map_err(invalid)?;
        code.decoder(&indices(sources), &indices(targets)).map(Self).map_err(invalid)
    }

    #[napi(catch_unwind)]
    pub fn apply(&self, mut shards: Vec<Uint8Array>) -> Result<()> {
        self.check(&shards)?;
        let (inputs, outputs) = shards.split_at_mut(self.0.inputs());
        let inputs: Vec<&[u8]> = inputs.iter().map(|input| &input[..]).collect();
        self.0.apply(&inputs, &mut writable(outputs, &inputs)?);
        Ok(())
    }

    /// Whether the outputs already hold what `apply` would write.
    #[napi(catch_unwind)]
    pub fn holds(&self, shards: Vec<Uint8Array>) -> Result<bool> {
        self.check(&shards)?;
        let shards: Vec<&[u8]> = shards.iter().map(|shard| &shard[..]).collect();
        let (inputs, outputs) = shards.split_at(self.0.inputs());
        Ok(self.0.gives(inputs, outputs))
    }

    /// `apply` off the event loop, on shards that lie end to end in a buffer that no user code can reach.
    #[napi(catch_unwind, ts_return_type = "Promise<void>")]
    pub fn apply_packed(&self, mut shards: Uint8Array) -> Result<AsyncTask<Job<()>>> {
        let matrix = self.0.clone();
        let count = matrix.inputs() + matrix.outputs();
        ensure(!shards.is_empty() && shards.len().is_multiple_of(count), "shards must have equal lengths")?;
        Ok(spawn(move || {
            let length = shards.len() / count;
            let (inputs, outputs) = writable_one(&mut shards, &[])?.split_at_mut(matrix.inputs() * length);
            let inputs: Vec<&[u8]> = inputs.chunks(length).collect();
            matrix.apply(&inputs, &mut outputs.chunks_mut(length).collect::<Vec<_>>());
            Ok(())
        }))
    }

    fn check(&self, shards: &[Uint8Array]) -> Result<()> {
        ensure(shards.len() == self.0.inputs() + self.0.outputs(), "wrong number of shards")?;
        ensure(shards.iter().all(|shard| shard.len() == shards[0].len()), "shards must have equal lengths")
    }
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

fn add_aggregate(alpha: &Element, positions: impl Iterator<Item = u64>, blocks: &[u8], output: &mut [u8]) {
    let mut last = (0, pow(alpha, 0));
    let weights = positions.map(|at| {
        last = (at, if at > last.0 { mul(&last.1, &pow(alpha, at - last.0)) } else { pow(alpha, at) });
        last.1
    });
    combine(&weights.collect::<Vec<_>>(), &blocks.chunks(output.len()).collect::<Vec<_>>(), output);
}

/// Adds the aggregate of `blocks` to `output`, which is one block long.
#[napi(catch_unwind)]
pub fn aggregate(alpha: Uint8Array, blocks: Uint8Array, mut output: Uint8Array) -> Result<()> {
    let alpha = fixed("alpha", &alpha)?;
    let count = block_count(&blocks, output.len())?;
    add_aggregate(&alpha, 1..=count as u64, &blocks, writable_one(&mut output, &[&blocks])?);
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
        let positions = positions.iter().map(|&position| position.into());
        add_aggregate(&alpha, positions, &blocks, writable_one(&mut output, &[&blocks])?);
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
