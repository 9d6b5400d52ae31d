//! Reads from local files. One job replaces many trips through libuv's queue, each of which wakes two threads.

use std::fs::File;
use std::io::{self, ErrorKind};

use napi::bindgen_prelude::{AsyncTask, Uint8Array};
use napi::{Error, Result};
use napi_derive::napi;

use crate::edge::{ensure, whole, writable_one};
use crate::job::{Job, spawn};

const ABSENT: f64 = -1.0;
const UNREADABLE: f64 = -2.0;
const DENIED: f64 = -3.0;

/// A bad sector or a failed checksum: ERROR_CRC and ERROR_FILE_CORRUPT; or EIO, and Linux's EBADMSG and EUCLEAN.
const MEDIA_ERRORS: &[i32] = if cfg!(windows) { &[23, 1392] } else { &[5, 74, 117] };

/// Opens a regular file, and gives its size.
pub(crate) fn open_regular(path: &str) -> io::Result<(File, u64)> {
    let mut options = File::options();
    // Without this, opening a pipe would wait for ever.
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::custom_flags(&mut options, libc::O_NONBLOCK);
    let file = options.read(true).open(path)?;
    let metadata = file.metadata()?;
    if metadata.is_file() { Ok((file, metadata.len())) } else { Err(ErrorKind::InvalidData.into()) }
}

/// Opens a file and lets `read` use it, knowing its size. A failure that is not this file's own is an error.
fn with_file(path: &str, read: impl FnOnce(&mut File, u64) -> io::Result<()>) -> Result<f64> {
    let attempt = || {
        let (mut file, size) = open_regular(path)?;
        read(&mut file, size).map(|()| size as f64)
    };
    attempt().or_else(|error: io::Error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory => Ok(ABSENT),
        ErrorKind::PermissionDenied => Ok(DENIED),
        ErrorKind::InvalidData | ErrorKind::UnexpectedEof => Ok(UNREADABLE),
        _ if error.raw_os_error().is_some_and(|code| MEDIA_ERRORS.contains(&code)) => Ok(UNREADABLE),
        _ => Err(Error::from_reason(format!("{path} cannot be read: {error}"))),
    })
}

#[cfg(unix)]
pub(crate) fn fill(file: &mut File, offset: u64, output: &mut [u8]) -> io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, output, offset)
}

#[cfg(not(unix))]
pub(crate) fn fill(file: &mut File, offset: u64, output: &mut [u8]) -> io::Result<()> {
    use std::io::{Read, Seek, SeekFrom};
    file.seek(SeekFrom::Start(offset))?;
    file.read_exact(output)
}

/// Fills `output` from `offset`, as far as the file goes. Gives its size: -1 if it is absent, -2 if it is unreadable,
/// and -3 if access is denied.
#[napi(catch_unwind, ts_return_type = "Promise<number>")]
pub fn read_range(path: String, offset: f64, mut output: Uint8Array) -> Result<AsyncTask<Job<f64>>> {
    let offset = whole("offset", offset)?;
    Ok(spawn(move || {
        let output = writable_one(&mut output, &[])?;
        with_file(&path, |file, size| match size.saturating_sub(offset).min(output.len() as u64) {
            0 => Ok(()),
            length => fill(file, offset, &mut output[..length as usize]),
        })
    }))
}

/// Reads `counts[i]` blocks from `paths[i]`, taking their offsets from `offsets` in order. Blocks that a file does
/// not hold are zeros. Gives each file's size, as `readRange` does.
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
            let size = with_file(path, |file, size| {
                for (&offset, block) in offsets[first..next].iter().zip(blocks.chunks_exact_mut(block_bytes)) {
                    if offset + block_bytes as u64 <= size { fill(file, offset, block)? } else { block.fill(0) }
                }
                Ok(())
            })?;
            if size < 0.0 {
                blocks.fill(0);
            }
            Ok(size)
        });
        sizes.collect()
    }))
}
