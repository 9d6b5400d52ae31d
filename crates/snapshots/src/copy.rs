//! Copies snapshots between two repositories whose keys differ.

use std::collections::HashMap;
use std::sync::Mutex;

use rayon::prelude::*;

use crate::backup::saver::Saver;
use crate::chunker::Id;
use crate::error::{Error, Result};
use crate::node::{Node, Piece, append, check_depth};
use crate::repository::{Repository, lock};

const NODES_AT_ONCE: usize = 1024;

/// What is known to be in the target, by what it is in the source.
#[derive(Default)]
pub struct Copier {
    chunks: Mutex<HashMap<Id, Id>>,
    listings: Mutex<HashMap<Vec<Piece>, Vec<Piece>>>,
}

struct Copying<'a> {
    known: &'a Copier,
    source: &'a Repository,
    target: &'a Repository,
    saver: Saver<'a>,
}

impl Copying<'_> {
    fn piece(&self, piece: &Piece) -> Result<Piece> {
        self.target.host.check_running()?;
        self.target.progress.advance(piece.size);
        let Some(id) = piece.chunk else { return Ok(*piece) };
        if let Some(&known) = lock(&self.known.chunks).get(&id) {
            return Ok(Piece { chunk: Some(known), ..*piece });
        }
        let copy = self.saver.chunk(&self.source.read_piece(piece)?)?;
        lock(&self.known.chunks).extend(copy.chunk.map(|new| (id, new)));
        Ok(copy)
    }

    fn listing(&self, folder: &Node, depth: usize) -> Result<Vec<Piece>> {
        check_depth(depth)?;
        if let Some(known) = lock(&self.known.listings).get(&folder.pieces) {
            return Ok(known.clone());
        }
        let (mut nodes, mut listing) = (self.source.listing(folder)?, Vec::new());
        loop {
            let some: Vec<Node> = nodes.by_ref().take(NODES_AT_ONCE).collect::<Result<_>>()?;
            if some.is_empty() {
                break;
            }
            let copies: Vec<Node> =
                some.into_par_iter().map(|node| self.node(node, depth + 1)).collect::<Result<_>>()?;
            copies.iter().for_each(|node| append(&mut listing, node));
        }
        let pieces = self.saver.listing(&listing)?;
        lock(&self.known.listings).insert(folder.pieces.clone(), pieces.clone());
        Ok(pieces)
    }

    fn node(&self, node: Node, depth: usize) -> Result<Node> {
        let pieces = if node.is_folder() {
            self.listing(&node, depth)?
        } else {
            node.pieces.par_iter().map(|piece| self.piece(piece)).collect::<Result<_>>()?
        };
        Ok(Node { pieces, ..node })
    }
}

impl Copier {
    /// Gives the top of the copy, once the target's host has all the packs that it needs.
    pub fn copy(&self, source: &Repository, target: &Repository, top: Node) -> Result<Node> {
        target.in_parallel(|| {
            let copying = Copying { known: self, source, target, saver: Saver::new(target) };
            let copy = copying.node(top, 0);
            // Also after a failure, since the next snapshot counts on every chunk that is known by now.
            copying.saver.finish()?;
            copy
        })
    }

    /// Learns from an earlier copy which chunks the target has. What cannot be read of either teaches nothing.
    pub fn recall(&self, source: &Repository, target: &Repository, original: &Node, copy: &Node) -> Result<()> {
        match self.compare(source, target, [original, copy], 0) {
            Err(Error::Stopped) => Err(Error::Stopped),
            _ => Ok(()),
        }
    }

    fn compare(
        &self,
        source: &Repository,
        target: &Repository,
        [original, copy]: [&Node; 2],
        depth: usize,
    ) -> Result<()> {
        check_depth(depth)?;
        if original.key() != copy.key() {
            return Err(Error::Lost);
        }
        if original.is_folder() {
            let mut pairs = source.listing(original)?.zip(target.listing(copy)?);
            return pairs.try_for_each(|(a, b)| self.compare(source, target, [&a?, &b?], depth + 1));
        }
        let pairs = original.pieces.iter().zip(&copy.pieces).take_while(|(a, b)| a.size == b.size);
        let ids = pairs.filter_map(|(a, b)| a.chunk.zip(b.chunk));
        lock(&self.chunks).extend(ids.filter(|(_, new)| target.index.is_safe(new)));
        Ok(())
    }
}
