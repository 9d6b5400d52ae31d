//! Public audits. Large inputs are held, not copied: the caller passes buffers that no user code can reach.

use std::sync::Arc;

use napi::Result;
use napi::bindgen_prelude::{AsyncTask, Uint8Array};
use napi_derive::napi;
use tallystick_bls::{Claim, G1_BYTES, PublicKey, SECTOR_BYTES, Sample, Sampled, SecretKey, WEIGHT_BYTES};

use crate::edge::{ensure, fixed, writable_one};
use crate::job::{Job, spawn};

/// The checked points of a public key.
#[napi]
pub struct BlsKey(Arc<PublicKey>);

#[napi]
impl BlsKey {
    #[napi(catch_unwind)]
    pub fn encode(&self) -> Uint8Array {
        self.0.encode().into()
    }
}

fn items<'a, const N: usize>(bytes: &'a [u8], reason: &str) -> Result<&'a [[u8; N]]> {
    ensure(bytes.len().is_multiple_of(N), reason)?;
    Ok(bytes.as_chunks().0)
}

/// Cuts concatenated names of equal length apart.
fn split_names(names: &[u8], count: usize) -> Result<Vec<&[u8]>> {
    let width = names.len().checked_div(count).unwrap_or(1);
    ensure(width > 0 && width * count == names.len(), "there must be one name for each block")?;
    Ok(names.chunks_exact(width).collect())
}

#[napi(catch_unwind, ts_return_type = "Promise<BlsKey>")]
pub fn bls_derive_key(seed: &[u8], block_bytes: u32, columns: u32) -> Result<AsyncTask<Job<BlsKey>>> {
    let seed = fixed("seed", seed)?;
    ensure(block_bytes > 0, "a block must have bytes")?;
    Ok(spawn(move || Ok(BlsKey(Arc::new(SecretKey::new(seed, block_bytes as usize).public_key(columns as usize))))))
}

/// Gives null if any point is invalid.
#[napi(catch_unwind, ts_return_type = "Promise<BlsKey | null>")]
pub fn bls_decode_key(points: &[u8], columns: u32) -> AsyncTask<Job<Option<BlsKey>>> {
    let points = points.to_vec();
    spawn(move || Ok(PublicKey::decode(&points, columns as usize).map(|key| BlsKey(Arc::new(key)))))
}

/// Fills `output` with the tags of `data[0]`, which belongs to `columns[0]`, then those of `data[1]`, and so on.
#[napi(catch_unwind, ts_return_type = "Promise<void>")]
pub fn bls_tag(
    seed: &[u8],
    block_bytes: u32,
    names: Uint8Array,
    columns: Vec<u32>,
    data: Vec<Uint8Array>,
    mut output: Uint8Array,
) -> Result<AsyncTask<Job<()>>> {
    let (seed, block_bytes) = (fixed("seed", seed)?, block_bytes as usize);
    ensure(block_bytes > 0 && !data.is_empty() && columns.len() == data.len(), "columns and data disagree")?;
    let count = output.len() / (data.len() * G1_BYTES);
    ensure(output.len() == count * data.len() * G1_BYTES, "the output must hold whole tags for each column")?;
    ensure(data.iter().all(|data| data.len() <= count * block_bytes), "there are more blocks than tags")?;
    Ok(spawn(move || {
        let inputs: Vec<&[u8]> = data.iter().chain([&names]).map(|bytes| &bytes[..]).collect();
        let columns: Vec<_> = columns.iter().map(|&column| column as usize).zip(inputs.iter().copied()).collect();
        let tags = SecretKey::new(seed, block_bytes).tag(&split_names(&names, count)?, &columns);
        writable_one(&mut output, &inputs)?.copy_from_slice(tags.as_flattened());
        Ok(())
    }))
}

#[napi(object, object_to_js = false)]
pub struct BlsSampled {
    pub blocks: Uint8Array,
    pub block_bytes: u32,
    pub tags: Uint8Array,
    pub weights: Uint8Array,
}

/// Gives null if a tag is not a point.
#[napi(catch_unwind, ts_return_type = "Promise<Uint8Array | null>")]
pub fn bls_prove(
    key: &BlsKey,
    column: u32,
    sampled: BlsSampled,
    context: &[u8],
    zero_knowledge: bool,
    seed: &[u8],
) -> Result<AsyncTask<Job<Option<Uint8Array>>>> {
    let (key, column, context, seed) = (key.0.clone(), column as usize, context.to_vec(), fixed("seed", seed)?);
    let block_bytes = sampled.block_bytes as usize;
    ensure(column < key.columns(), "the key has no such column")?;
    ensure(block_bytes.div_ceil(SECTOR_BYTES) == key.sectors(), "the key is for another block size")?;
    Ok(spawn(move || {
        let tags = items(&sampled.tags, "tags must be whole")?;
        let weights = items(&sampled.weights, "weights must be whole")?;
        let blocks = &sampled.blocks[..];
        ensure(tags.len() == weights.len() && blocks.len() == tags.len() * block_bytes, "the sample is uneven")?;
        let sampled = Sampled { blocks, block_bytes, tags, weights };
        Ok(tallystick_bls::prove(&key, column, &sampled, &context, zero_knowledge, &seed).map(Uint8Array::from))
    }))
}

#[napi(object, object_to_js = false)]
pub struct BlsSample {
    pub names: Uint8Array,
    pub weights: Uint8Array,
}

#[napi(object, object_to_js = false)]
pub struct BlsClaim {
    pub column: u32,
    /// An index into the samples.
    pub sample: u32,
    pub context: Uint8Array,
    pub proof: Uint8Array,
}

/// Whether each claim holds under the key at the same index.
#[napi(catch_unwind, ts_return_type = "Promise<boolean[]>")]
pub fn bls_verify(
    samples: Vec<BlsSample>,
    keys: Vec<&BlsKey>,
    claims: Vec<BlsClaim>,
    seed: &[u8],
) -> Result<AsyncTask<Job<Vec<bool>>>> {
    let seed = fixed("seed", seed)?;
    let keys: Vec<Arc<PublicKey>> = keys.into_iter().map(|key| key.0.clone()).collect();
    ensure(keys.len() == claims.len(), "there must be one key for each claim")?;
    ensure(claims.iter().all(|claim| (claim.sample as usize) < samples.len()), "a claim has no sample")?;
    Ok(spawn(move || {
        let samples = samples.iter().map(|sample| {
            let weights = items::<WEIGHT_BYTES>(&sample.weights, "weights must be whole")?;
            Ok(Sample { names: split_names(&sample.names, weights.len())?, weights })
        });
        let claims = claims.iter().zip(&keys).map(|(claim, key)| Claim {
            key,
            column: claim.column as usize,
            sample: claim.sample as usize,
            context: &claim.context,
            proof: &claim.proof,
        });
        Ok(tallystick_bls::verify(&samples.collect::<Result<Vec<_>>>()?, &claims.collect::<Vec<_>>(), &seed))
    }))
}
