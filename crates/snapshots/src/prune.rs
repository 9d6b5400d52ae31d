//! Finds the chunks that some snapshots need, and moves them out of packs that are to go.

use std::collections::HashSet;

use rayon::prelude::*;

use crate::error::{Error, Result};
use crate::node::{Node, Piece, check_depth};
use crate::packer::Packer;
use crate::repository::Repository;

/// For each chunk in the index, whether it is needed. Of several copies only the preferred one is.
pub struct Needed(Vec<bool>);

struct Marker<'a> {
    repository: &'a Repository,
    needed: Vec<bool>,
    seen: HashSet<Vec<Piece>>,
}

impl Marker<'_> {
    fn mark(&mut self, node: &Node, depth: usize) -> Result<()> {
        check_depth(depth)?;
        for id in node.pieces.iter().filter_map(|piece| piece.chunk) {
            if let Some(copy) = self.repository.index.copies(&id).next() {
                self.needed[copy] = true;
            }
        }
        if node.is_folder() && self.seen.insert(node.pieces.clone()) {
            self.repository.listing(node)?.try_for_each(|child| self.mark(&child?, depth + 1))?;
        }
        Ok(())
    }
}

fn copies_in(repository: &Repository, pack: u32) -> Result<impl Iterator<Item = usize>> {
    let index = &repository.index;
    let pack = index.packs.get(pack as usize).ok_or_else(|| Error::Invalid("There is no such pack".into()))?;
    Ok(index.frames[pack.frames.clone()].iter().flat_map(|frame| frame.chunks.clone()))
}

impl Needed {
    /// Fails if any listing cannot be read, since it might need any chunk.
    pub fn by(repository: &Repository, tops: &[Node]) -> Result<Self> {
        let mut marker =
            Marker { repository, needed: vec![false; repository.index.chunks.len()], seen: HashSet::new() };
        tops.iter().try_for_each(|top| marker.mark(top, 0))?;
        Ok(Self(marker.needed))
    }

    /// For each pack, the share of its frames' bytes that is needed: exactly 0 for none, and exactly 1 for all.
    pub fn shares(&self, repository: &Repository) -> Vec<f64> {
        let index = &repository.index;
        let share = |frames: &[crate::index::Frame]| {
            let (mut needed, mut all) = (0.0, 0.0);
            for frame in frames {
                let sizes = frame.chunks.clone().filter(|&copy| self.0[copy]).map(|copy| index.chunks[copy].size);
                needed += f64::from(frame.stored) * (f64::from(sizes.sum::<u32>()) / f64::from(frame.size));
                all += f64::from(frame.stored);
            }
            if all > 0.0 { needed / all } else { 0.0 }
        };
        index.packs.iter().map(|pack| share(&index.frames[pack.frames.clone()])).collect()
    }

    /// Those of some packs that have a spare copy of a needed chunk whose preferred copy cannot be read. Nobody may
    /// have looked at that copy since it was written, so it is read before the last other one goes.
    pub fn with_last_copies(&self, repository: &Repository, packs: &[u32]) -> Result<Vec<u32>> {
        let index = &repository.index;
        let has_last_copy = |&number: &u32| {
            for copy in copies_in(repository, number)?.filter(|&copy| !self.0[copy]) {
                let preferred = index.copies(&index.chunks[copy].id).next().filter(|&preferred| self.0[preferred]);
                match preferred.map(|preferred| repository.read_copy(preferred)) {
                    Some(Err(Error::Stopped)) => return Err(Error::Stopped),
                    Some(Err(_)) => return Ok(Some(number)),
                    _ => {}
                }
            }
            Ok(None)
        };
        let found: Vec<Option<u32>> = repository.in_parallel(|| packs.par_iter().map(has_last_copy).collect())?;
        Ok(found.into_iter().flatten().collect())
    }

    /// Copies the needed chunks of some packs into new ones. Gives those of the packs that have one which cannot be read.
    pub fn move_out(&self, repository: &Repository, packs: &[u32]) -> Result<Vec<u32>> {
        let index = &repository.index;
        repository.in_parallel(|| {
            let packers = [Packer::new(repository, false), Packer::new(repository, true)];
            let move_pack = |&number: &u32| {
                let mut is_whole = true;
                for copy in copies_in(repository, number)?.filter(|&copy| self.0[copy]) {
                    let (chunk, pack) = (&index.chunks[copy], &index.packs[number as usize]);
                    match repository.read_piece(&Piece { size: chunk.size.into(), chunk: Some(chunk.id) }) {
                        Ok(bytes) => packers[usize::from(pack.listings)].add(chunk.id, &bytes)?,
                        Err(Error::Stopped) => return Err(Error::Stopped),
                        Err(_) => is_whole = false,
                    }
                }
                Ok((!is_whole).then_some(number))
            };
            let stuck: Vec<Option<u32>> = packs.par_iter().map(move_pack).collect::<Result<_>>()?;
            packers.iter().try_for_each(Packer::finish)?;
            Ok(stuck.into_iter().flatten().collect())
        })
    }
}
