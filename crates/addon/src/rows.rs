//! A vault's rows. Every buffer here is private to the library.

use std::sync::Arc;

use napi::Result;
use napi::bindgen_prelude::{AsyncTask, Uint8Array};
use napi_derive::napi;
use tallystick_sealing::cipher::Cipher;
use tallystick_sealing::rows::{self, BLOCK_BYTES, FINGERPRINT_BYTES, PAYLOAD_BYTES, Rows, trailer_bytes};

use crate::edge::{ensure, fixed, invalid, whole, writable, writable_one};
use crate::job::{Job, spawn};
use crate::local_rows::{self, Place};

/// Consecutive rows of one segment, and their write's key.
#[napi(object)]
pub struct RowSpan {
    pub key: Uint8Array,
    pub segment: f64,
    pub first_row: f64,
    pub rows: u32,
}

struct Span {
    cipher: Cipher,
    segment: u64,
    first: u64,
    count: usize,
}

impl Span {
    fn new(span: &RowSpan) -> Result<Self> {
        let (segment, first) = (whole("segment", span.segment)?, whole("firstRow", span.first_row)?);
        ensure(span.rows > 0 && segment.max(first) < 1 << 47, "the rows are out of range")?;
        Ok(Self { cipher: Cipher::new(&fixed("key", &span.key)?), segment, first, count: span.rows as usize })
    }

    fn rows(&self) -> Rows<'_> {
        Rows { cipher: &self.cipher, first: self.first, count: self.count }
    }
}

/// Copies `bytes` into the payloads of the data columns' blocks, row after row, of which `filled` bytes are taken.
#[napi(catch_unwind)]
pub fn deal(bytes: &[u8], mut columns: Vec<Uint8Array>, filled: u32) -> Result<u32> {
    let (mut at, mut rest, mut columns) = (filled as usize, bytes, writable(&mut columns, &[bytes])?);
    let rows = columns.iter().map(|column| column.len() / BLOCK_BYTES).min().unwrap_or(0);
    ensure(at + bytes.len() <= rows * columns.len() * PAYLOAD_BYTES, "the columns have no room")?;
    while !rest.is_empty() {
        let (block, within, count) = (at / PAYLOAD_BYTES, at % PAYLOAD_BYTES, columns.len());
        let part;
        (part, rest) = rest.split_at(rest.len().min(PAYLOAD_BYTES - within));
        columns[block % count][block / count * BLOCK_BYTES + within..][..part.len()].copy_from_slice(part);
        at += part.len();
    }
    Ok(bytes.len() as u32)
}

#[napi]
pub struct RowCodec(Arc<rows::RowCodec>);

#[napi]
impl RowCodec {
    #[napi(constructor, catch_unwind)]
    pub fn new(data_columns: u32, parity_columns: u32, points: &[u8], fingerprint_key: &[u8]) -> Result<Self> {
        let key = fixed("fingerprintKey", fingerprint_key)?;
        let codec = rows::RowCodec::new(data_columns as usize, parity_columns as usize, points, &key);
        Ok(Self(Arc::new(codec.map_err(invalid)?)))
    }

    /// Seals a segment in place, and writes its data blocks' fingerprints row after row.
    #[napi(catch_unwind, ts_return_type = "Promise<void>")]
    pub fn seal(
        &self,
        span: RowSpan,
        mut objects: Vec<Uint8Array>,
        mut fingerprints: Uint8Array,
    ) -> Result<AsyncTask<Job<()>>> {
        let (codec, span) = (self.0.clone(), Span::new(&span)?);
        self.check_objects(&span, &objects)?;
        self.check_fingerprints(&span, &fingerprints)?;
        Ok(spawn(move || {
            let mut outputs = writable(objects.iter_mut().chain([&mut fingerprints]), &[])?;
            let by_row = outputs.remove(codec.columns());
            codec.seal(span.rows(), span.segment, &mut outputs, by_row);
            Ok(())
        }))
    }

    /// Opens the rows that are not yet `done` into `plain`. A column that was not fetched is empty.
    #[napi(catch_unwind, ts_return_type = "Promise<void>")]
    pub fn open(
        &self,
        span: RowSpan,
        columns: Vec<Uint8Array>,
        fingerprints: Option<Uint8Array>,
        mut states: Uint8Array,
        mut plain: Uint8Array,
        mut done: Uint8Array,
    ) -> Result<AsyncTask<Job<()>>> {
        let (codec, span) = (self.0.clone(), Span::new(&span)?);
        let sized = columns.iter().all(|column| column.is_empty() || column.len() == span.count * BLOCK_BYTES);
        ensure(sized && columns.len() == codec.columns(), "the columns have the wrong shape")?;
        ensure(plain.len() == span.count * codec.data_columns() * PAYLOAD_BYTES, "the output has the wrong size")?;
        self.check_states(&span, &states, &done)?;
        fingerprints.as_ref().map_or(Ok(()), |bytes| self.check_fingerprints(&span, bytes))?;
        Ok(spawn(move || {
            let inputs: Vec<&[u8]> = columns.iter().chain(&fingerprints).map(|bytes| &**bytes).collect();
            if let [states, plain, done] = &mut writable([&mut states, &mut plain, &mut done], &inputs)?[..] {
                codec.open(span.rows(), &inputs[..codec.columns()], fingerprints.as_deref(), states, plain, done);
            }
            Ok(())
        }))
    }

    /// Reads and opens rows from local objects of `objectBytes`, from `offset` on. A column to leave out has no path.
    /// Gives false at the first thing that is wrong, and then `plain` is undefined.
    #[napi(catch_unwind, ts_return_type = "Promise<boolean>")]
    pub fn open_files(
        &self,
        span: RowSpan,
        paths: Vec<Option<String>>,
        object_bytes: u32,
        offset: u32,
        mut plain: Uint8Array,
    ) -> Result<AsyncTask<Job<bool>>> {
        let (codec, span) = (self.0.clone(), Span::new(&span)?);
        ensure(paths.len() == codec.columns(), "each column needs a path, or null")?;
        ensure(plain.len() == span.count * codec.data_columns() * PAYLOAD_BYTES, "the output has the wrong size")?;
        Ok(spawn(move || {
            let place = Place { object_bytes: object_bytes.into(), offset: offset.into() };
            Ok(local_rows::open(&codec, span.rows(), &paths, place, writable_one(&mut plain, &[])?).is_ok())
        }))
    }

    /// Rebuilds a whole segment's objects in place. Gives which trailers were wrong.
    #[napi(catch_unwind, ts_return_type = "Promise<boolean[]>")]
    pub fn mend(
        &self,
        span: RowSpan,
        mut objects: Vec<Uint8Array>,
        mut states: Uint8Array,
        mut done: Uint8Array,
    ) -> Result<AsyncTask<Job<Vec<bool>>>> {
        let (codec, span) = (self.0.clone(), Span::new(&span)?);
        self.check_objects(&span, &objects)?;
        self.check_states(&span, &states, &done)?;
        Ok(spawn(move || {
            let mut outputs = writable([&mut states, &mut done].into_iter().chain(&mut objects), &[])?;
            let (states, done) = (outputs.remove(0), outputs.remove(0));
            Ok(codec.mend(span.rows(), span.segment, &mut outputs, states, done))
        }))
    }

    /// Writes a whole segment's fingerprints, row after row, if m of the trailers are authentic. Gives which are.
    #[napi(catch_unwind)]
    pub fn open_trailers(&self, span: RowSpan, trailers: Vec<Uint8Array>, mut output: Uint8Array) -> Result<Vec<bool>> {
        let span = Span::new(&span)?;
        ensure(trailers.len() == self.0.columns(), "there must be a trailer for each column")?;
        self.check_fingerprints(&span, &output)?;
        let trailers: Vec<&[u8]> = trailers.iter().map(|bytes| &**bytes).collect();
        let (fingerprints, authentic) = self.0.open_trailers(&span.cipher, span.segment, span.count, &trailers);
        if let Some(fingerprints) = fingerprints {
            fingerprints.copy_by_row(&self.0, writable_one(&mut output, &trailers)?);
        }
        Ok(authentic)
    }
}

impl RowCodec {
    fn check_objects(&self, span: &Span, objects: &[Uint8Array]) -> Result<()> {
        let sized = objects.iter().all(|object| object.len() == span.count * BLOCK_BYTES + trailer_bytes(span.count));
        ensure(sized && objects.len() == self.0.columns(), "the objects have the wrong shape")
    }

    fn check_fingerprints(&self, span: &Span, bytes: &[u8]) -> Result<()> {
        ensure(
            bytes.len() == span.count * self.0.data_columns() * FINGERPRINT_BYTES,
            "the fingerprints have the wrong size",
        )
    }

    fn check_states(&self, span: &Span, states: &[u8], done: &[u8]) -> Result<()> {
        ensure(
            states.len() == span.count * self.0.columns() && done.len() == span.count,
            "the states have the wrong size",
        )
    }
}
