//! Scattered reads from local files. One job replaces hundreds of trips through libuv's queue.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};

use napi::Result;
use napi::bindgen_prelude::{AsyncTask, Uint8Array};
use napi_derive::napi;

use crate::edge::{ensure, whole, writable_one};
use crate::job::{Job, spawn};

const ABSENT: f64 = -1.0;
const UNREADABLE: f64 = -2.0;

fn read_file(path: &str, offsets: &[u64], block_bytes: usize, output: &mut [u8]) -> io::Result<u64> {
    // Opening a pipe would wait for ever.
    let metadata = fs::metadata(path)?;
    if !metadata.is_file() {
        return Err(ErrorKind::InvalidData.into());
    }
    let mut file = File::open(path)?;
    for (&offset, block) in offsets.iter().zip(output.chunks_exact_mut(block_bytes)) {
        if offset + block_bytes as u64 <= metadata.len() {
            file.seek(SeekFrom::Start(offset))?;
            file.read_exact(block)?;
        }
    }
    Ok(metadata.len())
}

/// Reads `counts[i]` blocks from `paths[i]`, taking their offsets from `offsets` in order. Blocks past the end of a
/// file are skipped. Gives each file's size, or -1 if it is absent, or -2 if it is unreadable.
#[napi(catch_unwind, ts_return_type = "Promise<number[]>")]
pub fn read_blocks(
    paths: Vec<String>,
    counts: Vec<u32>,
    offsets: Vec<f64>,
    block_bytes: u32,
    mut output: Uint8Array,
) -> Result<AsyncTask<Job<Vec<f64>>>> {
    let block_bytes = block_bytes as usize;
    let offsets = offsets.into_iter().map(|offset| whole("offset", offset)).collect::<Result<Vec<_>>>()?;
    let total: usize = counts.iter().map(|&count| count as usize).sum();
    ensure(paths.len() == counts.len() && total == offsets.len(), "paths, counts and offsets disagree")?;
    ensure(block_bytes > 0 && output.len() == total * block_bytes, "the output must hold exactly the blocks")?;
    Ok(spawn(move || {
        let output = writable_one(&mut output, &[])?;
        let mut next = 0;
        let sizes = paths.iter().zip(&counts).map(|(path, &count)| {
            let first = next;
            next += count as usize;
            let blocks = &mut output[first * block_bytes..next * block_bytes];
            match read_file(path, &offsets[first..next], block_bytes, blocks) {
                Ok(size) => size as f64,
                Err(error) if error.kind() == ErrorKind::NotFound => ABSENT,
                Err(_) => UNREADABLE,
            }
        });
        Ok(sizes.collect())
    }))
}
