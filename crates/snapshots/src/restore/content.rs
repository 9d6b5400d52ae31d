//! Writes a batch of files, frame by frame, so that each frame is fetched and opened once.

use std::fs::{self, File};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rayon::prelude::*;

use super::Restore;
use super::place::{Item, io_error};
use crate::disk;
use crate::error::{Error, Result};
use crate::node::{Kind, Piece};
use crate::repository::lock;

/// Neighbouring frames are fetched together, up to this many bytes.
const FETCH_BYTES: u64 = 4 << 20;

/// One chunk of one file.
struct Need {
    copy: usize,
    file: usize,
    offset: u64,
}

#[derive(Default)]
struct Filling {
    /// The chunks that it still lacks.
    left: usize,
    created: bool,
    failure: Option<Error>,
}

struct Batch<'a> {
    restore: &'a Restore<'a>,
    items: &'a [Item],
    files: Vec<Mutex<Filling>>,
    placed: Vec<AtomicBool>,
}

impl Batch<'_> {
    fn open(&self, number: usize) -> Result<File> {
        let (item, mut filling) = (&self.items[number], lock(&self.files[number]));
        let temporary = self.restore.temporary(item);
        if filling.created {
            return disk::open_to_write(&temporary).map_err(io_error);
        }
        let file = disk::create_file(&temporary).map_err(io_error)?;
        filling.created = true;
        if item.node.pieces.last().is_some_and(|piece| piece.chunk.is_none()) {
            file.set_len(item.node.size()).map_err(io_error)?;
        }
        Ok(file)
    }

    fn finish(&self, number: usize, file: Result<File>) -> Result<()> {
        let item = &self.items[number];
        // Otherwise a power cut could leave neither the old file nor the new.
        let made = file.and_then(|file| if item.exists { file.sync_all().map_err(io_error) } else { Ok(()) });
        self.placed[number].store(self.restore.conclude(item, made, false)?, Relaxed);
        lock(&self.files[number]).created = false;
        Ok(())
    }

    fn write(&self, need: &Need, bytes: Result<&[u8]>) -> Result<()> {
        let written = bytes.and_then(|bytes| {
            let file = self.open(need.file)?;
            disk::write_at(&file, need.offset, bytes).map_err(io_error)?;
            Ok(file)
        });
        self.restore.repository.progress.advance(self.restore.repository.index.chunks[need.copy].size.into());
        let mut filling = lock(&self.files[need.file]);
        filling.left -= 1;
        if filling.left > 0 {
            filling.failure = filling.failure.take().or(written.err());
            return Ok(());
        }
        let outcome = filling.failure.take().map_or(written, Err);
        drop(filling);
        self.finish(need.file, outcome)
    }

    /// `needs` are in the order of their chunks, which lie in neighbouring frames of one pack.
    fn write_run(&self, needs: &[Need]) -> Result<()> {
        let repository = self.restore.repository;
        let index = &repository.index;
        let (first, last) = (index.frame_of(needs[0].copy), index.frame_of(needs[needs.len() - 1].copy));
        let fetched =
            repository.host.fetch(first.pack, first.offset, (last.offset - first.offset) as u32 + last.stored);
        let frames: Vec<&[Need]> =
            needs.chunk_by(|a, b| index.chunks[a.copy].frame == index.chunks[b.copy].frame).collect();
        frames.par_iter().try_for_each(|needs| {
            repository.host.check_running()?;
            let number = index.chunks[needs[0].copy].frame as usize;
            let frame = &index.frames[number];
            let stored =
                fetched.as_ref().map(|bytes| &bytes[(frame.offset - first.offset) as usize..][..frame.stored as usize]);
            let opened = stored.ok().and_then(|stored| repository.open_frame(number, stored).ok());
            for same in needs.chunk_by(|a, b| a.copy == b.copy) {
                let chunk = &index.chunks[same[0].copy];
                let found = opened.as_ref().and_then(|frame| repository.chunk_in(frame, same[0].copy).ok());
                // The loss may be in another frame of the run, or the chunk may have another copy.
                let other = found
                    .is_none()
                    .then(|| repository.read_piece(&Piece { size: chunk.size.into(), chunk: Some(chunk.id) }));
                let bytes = other
                    .as_ref()
                    .map_or(Ok(found.unwrap_or_default()), |other| other.as_deref().map_err(Error::clone));
                same.iter().try_for_each(|need| self.write(need, bytes.clone()))?;
            }
            Ok(())
        })
    }

    /// Deals with an item that needs no chunk. For another, gives the chunks that it needs.
    fn begin(&self, number: usize) -> Result<Vec<Need>> {
        let (restore, item) = (self.restore, &self.items[number]);
        let index = &restore.repository.index;
        restore.repository.host.check_running()?;
        if item.exists && restore.can_stay(item)? {
            self.placed[number].store(true, Relaxed);
            return Ok(Vec::new());
        }
        if item.node.kind != Kind::File {
            let made = disk::create_special(&restore.temporary(item), &item.node).map_err(io_error);
            self.placed[number].store(restore.conclude(item, made, false)?, Relaxed);
            return Ok(Vec::new());
        }
        let (mut needs, mut offset) = (Vec::new(), 0);
        for Piece { size, chunk } in &item.node.pieces {
            match chunk.map(|id| index.copies(&id).find(|&copy| u64::from(index.chunks[copy].size) == *size)) {
                Some(Some(copy)) => needs.push(Need { copy, file: number, offset }),
                Some(None) => return self.finish(number, Err(Error::Lost)).map(|()| Vec::new()),
                None => restore.repository.progress.advance(*size),
            }
            offset += size;
        }
        lock(&self.files[number]).left = needs.len();
        if needs.is_empty() {
            self.finish(number, self.open(number))?;
        }
        Ok(needs)
    }

    fn run(&self) -> Result<()> {
        let index = &self.restore.repository.index;
        let needs: Vec<Vec<Need>> =
            (0..self.items.len()).into_par_iter().map(|number| self.begin(number)).collect::<Result<_>>()?;
        let mut needs: Vec<Need> = needs.into_iter().flatten().collect();
        needs.sort_by_key(|need| need.copy);
        let mut runs = Vec::new();
        let mut rest = needs.as_slice();
        while let Some(need) = rest.first() {
            let first = index.frame_of(need.copy);
            let ends_run = |pair: &[Need]| {
                let (frame, skipped) =
                    (index.frame_of(pair[1].copy), index.chunks[pair[1].copy].frame - index.chunks[pair[0].copy].frame);
                skipped > 1
                    || frame.pack != first.pack
                    || (skipped == 1 && frame.offset - first.offset + u64::from(frame.stored) > FETCH_BYTES)
            };
            let (run, later) = rest.split_at(rest.windows(2).position(ends_run).map_or(rest.len(), |last| last + 1));
            runs.push(run);
            rest = later;
        }
        runs.par_iter().try_for_each(|run| self.write_run(run))
    }
}

/// Restores some items, and says for each whether it is in place.
pub(super) fn write_all(restore: &Restore, items: &[Item]) -> Result<Vec<bool>> {
    let (files, placed) = items.iter().map(|_| Default::default()).unzip();
    let batch = Batch { restore, items, files, placed };
    let result = batch.run();
    for (item, _) in items.iter().zip(&batch.files).filter(|(_, filling)| lock(filling).created) {
        let _ = fs::remove_file(restore.temporary(item));
    }
    result.map(|()| batch.placed.iter().map(|placed| placed.load(Relaxed)).collect())
}
