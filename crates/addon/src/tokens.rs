//! Samples, tokens, masks and the encoding of a dispersed file's rows.

use napi::Result;
use napi::bindgen_prelude::{AsyncTask, Float64Array, Uint8Array, Uint32Array};
use napi_derive::napi;
use tallystick_field::{Fingerprinter, ReedSolomon, combine};
use tallystick_sealing::blinding::{self, BLOCK_BYTES, Mask};
use tallystick_sealing::cipher::Cipher;
use tallystick_sealing::dispersal::Dispersal;
use tallystick_sealing::rows::{self, FINGERPRINT_BYTES, Pad};
use tallystick_sealing::sample::{Round, Sampler};
use tallystick_sealing::tokens::{self, Schedule};
use tallystick_sealing::weights::weights;

use crate::edge::{ensure, fixed, invalid, whole, writable, writable_one};
use crate::job::{Job, spawn};

/// Bounds the memory that drawing one sample takes.
const MAX_SAMPLES: u32 = 1 << 24;
const MAX_SEGMENT_ROWS: u32 = 1024;

fn check_sample(slots: u32, samples: u32) -> Result<()> {
    ensure(samples <= slots && samples <= MAX_SAMPLES, "the sample is too large")
}

/// Writes a round's α, then its permutation key, to the 48 bytes of `output`.
#[napi(catch_unwind)]
pub fn derive_round(seed: Uint8Array, round: u32, mut output: Uint8Array) -> Result<()> {
    let round = Round::derive(&Cipher::new(&fixed("seed", &seed)?), round);
    ensure(output.len() == 48, "the output must be 48 bytes")?;
    let (alpha, permutation_key) = writable_one(&mut output, &[])?.split_at_mut(16);
    alpha.copy_from_slice(&round.alpha);
    permutation_key.copy_from_slice(&round.permutation_key);
    Ok(())
}

/// Fills `output` with the first values of a permutation of the slots.
#[napi(catch_unwind)]
pub fn draw_sample(permutation_key: Uint8Array, slots: u32, mut output: Uint32Array) -> Result<()> {
    let key = fixed("permutationKey", &permutation_key)?;
    let samples = u32::try_from(output.len()).unwrap_or(u32::MAX);
    check_sample(slots, samples)?;
    // SAFETY: the key was copied, so this is the only slice of JavaScript's memory in use.
    unsafe { output.as_mut() }.copy_from_slice(Sampler::new(slots, samples).sample(&key));
    Ok(())
}

/// Changes to the tokens from `first_round` on, which `tokens` holds.
#[napi(object, object_to_js = false)]
pub struct Amendment {
    pub seed: Uint8Array,
    pub slot_count: u32,
    pub samples: u32,
    pub first_round: u32,
    pub tokens: Uint8Array,
    pub slots: Uint32Array,
    pub fingerprints: Uint8Array,
}

impl Amendment {
    fn run(&mut self) -> Result<()> {
        check_sample(self.slot_count, self.samples)?;
        let schedule = Schedule { seed: fixed("seed", &self.seed)?, slots: self.slot_count, samples: self.samples };
        let slots = self.slots.to_vec();
        ensure(slots.iter().all(|&slot| slot < self.slot_count), "a slot is out of range")?;
        let Some(width) = self.fingerprints.len().checked_div(slots.len()) else { return Ok(()) };
        let whole_rows = width > 0 && width % 16 == 0 && width * slots.len() == self.fingerprints.len();
        ensure(whole_rows && self.tokens.len().is_multiple_of(width), "tokens, slots and fingerprints disagree")?;
        let output = writable_one(&mut self.tokens, &[&self.fingerprints])?;
        tokens::amend(&schedule, self.first_round, output, &slots, &self.fingerprints);
        Ok(())
    }
}

#[napi(catch_unwind)]
pub fn amend_tokens(mut amendment: Amendment) -> Result<()> {
    amendment.run()
}

#[napi(catch_unwind, ts_return_type = "Promise<void>")]
pub fn amend_tokens_async(mut amendment: Amendment) -> AsyncTask<Job<()>> {
    spawn(move || amendment.run())
}

/// Keystream to add up: 32 bytes of `keys`, and three numbers of `places`, for each term. For a mask those are a row, a
/// version and a position. For a pad they are a segment, a block and a position.
#[napi(object, object_to_js = false)]
pub struct MaskSum {
    pub alpha: Uint8Array,
    pub columns: Uint8Array,
    pub keys: Uint8Array,
    pub places: Float64Array,
    pub output: Uint8Array,
}

fn mask(key: &[u8; 32], place: &[f64; 3]) -> Result<Mask> {
    let (row, version, position) = (whole("row", place[0])?, whole("version", place[1])?, whole("position", place[2])?);
    ensure(row < 1 << 48 && version < 1 << 32 && (1..1 << 32).contains(&position), "a mask's place is out of range")?;
    Ok(Mask { key: *key, row, version: version as u32, position: position as u32 })
}

impl MaskSum {
    fn terms(&self, sum_bytes: usize) -> Result<Vec<Mask>> {
        ensure(self.keys.len() * 3 == self.places.len() * 32, "keys and places disagree")?;
        ensure(self.columns.len() <= 256, "there are too many columns")?;
        ensure(self.output.len() == self.columns.len() * sum_bytes, "the output must hold a sum for each column")?;
        let pairs = self.keys.as_chunks().0.iter().zip(self.places.as_chunks().0);
        pairs.map(|(key, place)| mask(key, place)).collect()
    }

    fn run(&mut self) -> Result<()> {
        let (alpha, masks) = (fixed("alpha", &self.alpha)?, self.terms(BLOCK_BYTES)?);
        let output = writable_one(&mut self.output, &[&self.columns])?;
        blinding::aggregate_masks(&alpha, &self.columns, &masks, output);
        Ok(())
    }

    fn run_on_pads(&mut self) -> Result<()> {
        let (alpha, terms) = (fixed("alpha", &self.alpha)?, self.terms(FINGERPRINT_BYTES)?);
        ensure(!self.columns.is_empty(), "there are no columns")?;
        ensure(terms.iter().all(|term| term.version < MAX_SEGMENT_ROWS), "a block lies outside its segment")?;
        let pad = |Mask { key, row, version, position }| Pad { key, segment: row, block: version as usize, position };
        let pads: Vec<Pad> = terms.into_iter().map(pad).collect();
        let output = writable_one(&mut self.output, &[&self.columns])?;
        rows::aggregate_pads(&alpha, &self.columns, &pads, output);
        Ok(())
    }
}

#[napi(catch_unwind)]
pub fn aggregate_masks(mut sum: MaskSum) -> Result<()> {
    sum.run()
}

#[napi(catch_unwind, ts_return_type = "Promise<void>")]
pub fn aggregate_masks_async(mut sum: MaskSum) -> AsyncTask<Job<()>> {
    spawn(move || sum.run())
}

#[napi(catch_unwind, ts_return_type = "Promise<void>")]
pub fn aggregate_pads(mut sum: MaskSum) -> AsyncTask<Job<()>> {
    spawn(move || sum.run_on_pads())
}

/// XORs a row's masks into `blocks`, which are those of the columns from `first_column` on.
#[napi(catch_unwind)]
pub fn add_masks(key: Uint8Array, row: u32, first_column: u8, mut blocks: Vec<Uint8Array>) -> Result<()> {
    let cipher = Cipher::new(&fixed("key", &key)?);
    ensure(usize::from(first_column) + blocks.len() <= 256, "there are too many columns")?;
    ensure(blocks.iter().all(|block| block.len() == BLOCK_BYTES), "a block has the wrong length")?;
    blinding::add_masks(&cipher, row.into(), first_column.into(), &mut writable(&mut blocks, &[])?);
    Ok(())
}

/// Adds Σ α^position · block to `output`, reading the blocks where they lie.
#[napi(catch_unwind)]
pub fn sum_blocks(
    alpha: Uint8Array,
    positions: Vec<u32>,
    blocks: Vec<Uint8Array>,
    mut output: Uint8Array,
) -> Result<()> {
    let alpha = fixed("alpha", &alpha)?;
    let blocks: Vec<&[u8]> = blocks.iter().map(|block| &**block).collect();
    ensure(positions.len() == blocks.len() && !positions.contains(&0), "each block needs a position, from 1 on")?;
    let whole_blocks = output.len() == BLOCK_BYTES && blocks.iter().all(|block| block.len() == BLOCK_BYTES);
    ensure(whole_blocks, "a block has the wrong length")?;
    combine(&weights(&alpha, &positions), &blocks, writable_one(&mut output, &blocks)?);
    Ok(())
}

/// Bytes at an offset in a file, the secrets that encode them, and room for the rows that hold them.
#[napi(object, object_to_js = false)]
pub struct RowEncoding {
    pub data_shards: u32,
    pub points: Uint8Array,
    pub fingerprint_key: Uint8Array,
    pub mask_key: Uint8Array,
    pub offset: f64,
    pub bytes: Uint8Array,
    pub columns: Vec<Uint8Array>,
    pub fingerprints: Uint8Array,
}

#[napi(catch_unwind)]
pub fn encode_rows(mut job: RowEncoding) -> Result<()> {
    let data_shards = job.data_shards as usize;
    let parity_shards = job.columns.len().saturating_sub(data_shards);
    ensure(job.columns.len() == job.points.len(), "each column needs a point")?;
    let dispersal = Dispersal {
        code: ReedSolomon::new(data_shards, parity_shards, Some(&job.points)).map_err(invalid)?,
        fingerprinter: Fingerprinter::new(&fixed("fingerprintKey", &job.fingerprint_key)?, BLOCK_BYTES),
        masks: Cipher::new(&fixed("maskKey", &job.mask_key)?),
    };
    let (offset, row_bytes) = (whole("offset", job.offset)?, data_shards * BLOCK_BYTES);
    let rows = ((offset % row_bytes as u64) as usize + job.bytes.len()).div_ceil(row_bytes);
    let roomy = job.columns.iter().all(|column| column.len() == rows * BLOCK_BYTES);
    ensure(roomy && job.fingerprints.len() == rows * data_shards * 16, "the outputs must hold exactly the rows")?;
    let mut outputs = writable(std::iter::once(&mut job.fingerprints).chain(&mut job.columns), &[&job.bytes])?;
    let fingerprints = outputs.remove(0);
    dispersal.encode(offset, &job.bytes, &mut outputs, fingerprints);
    Ok(())
}
