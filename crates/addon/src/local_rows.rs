//! Opens rows straight from the files of local stores, a few at a time, so that their blocks never leave the cache.

use std::fs::File;
use std::io::{self, ErrorKind};

use tallystick_sealing::rows::{BLOCK_BYTES, PAYLOAD_BYTES, RowCodec, Rows, State};

use crate::files::{fill, open_regular};

/// The blocks of all columns that are read and opened together.
const TILE_BYTES: usize = 384 << 10;

/// Where some rows lie in each of a segment's objects.
pub struct Place {
    pub object_bytes: u64,
    pub offset: u64,
}

/// Has the system fetch a range meanwhile, so that all the disks work at once.
fn read_ahead(file: &File, offset: u64, bytes: usize) {
    #[cfg(target_os = "linux")]
    // SAFETY: the descriptor is open, and this is only advice.
    unsafe {
        libc::posix_fadvise(std::os::fd::AsRawFd::as_raw_fd(file), offset as _, bytes as _, libc::POSIX_FADV_WILLNEED);
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (file, offset, bytes);
}

/// Fills `plain` from the columns that have a path. Fails unless every object has its size and every row opens.
pub fn open(codec: &RowCodec, rows: Rows, paths: &[Option<String>], place: Place, plain: &mut [u8]) -> io::Result<()> {
    let mut files = Vec::new();
    for (column, path) in paths.iter().enumerate().flat_map(|(column, path)| Some((column, path.as_ref()?))) {
        let (file, size) = open_regular(path)?;
        if size != place.object_bytes {
            return Err(ErrorKind::InvalidData.into());
        }
        read_ahead(&file, place.offset, rows.count * BLOCK_BYTES);
        files.push((column, file));
    }
    let row_bytes = codec.data_columns() * PAYLOAD_BYTES;
    let tile_rows = (TILE_BYTES / row_bytes).max(4);
    let mut blocks = vec![0; files.len() * tile_rows * BLOCK_BYTES];
    for (start, plain) in (0..).step_by(tile_rows).zip(plain.chunks_mut(tile_rows * row_bytes)) {
        let tile = Rows { first: rows.first + start as u64, count: plain.len() / row_bytes, ..rows };
        let mut columns: Vec<&[u8]> = vec![&[]; codec.columns()];
        let mut states = vec![State::Absent as u8; codec.columns() * tile.count];
        for ((column, file), buffer) in files.iter_mut().zip(blocks.chunks_mut(tile.count * BLOCK_BYTES)) {
            fill(file, place.offset + (start * BLOCK_BYTES) as u64, buffer)?;
            columns[*column] = buffer;
            states[*column * tile.count..][..tile.count].fill(State::Unchecked as u8);
        }
        let mut done = vec![0; tile.count];
        codec.open(tile, &columns, None, &mut states, plain, &mut done);
        if done.contains(&0) {
            return Err(ErrorKind::InvalidData.into());
        }
    }
    Ok(())
}
