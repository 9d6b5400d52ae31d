//! Looks inside snapshots without restoring them.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::ops::Range;

use rayon::prelude::*;

use crate::chunker::Id;
use crate::error::{Error, Result, shown};
use crate::node::{Kind, Node, Piece, check_depth, joined, order};
use crate::repository::Repository;
use crate::table::MAX_FRAME_BYTES;

/// Chunks of a file that are read side by side.
const CHUNKS_AHEAD: usize = 4;

/// Takes a path, which for a folder ends in a slash, and its node.
pub type Visit<'a> = &'a mut dyn FnMut(String, &Node) -> Result<()>;

fn path_to(folder: &[u8], node: &Node) -> Vec<u8> {
    let mut path = [folder, &node.name].concat();
    path.extend(node.is_folder().then_some(b'/'));
    path
}

/// The node at a path. Its names may be given as `shown` shows them.
pub fn find(repository: &Repository, top: &Node, path: &[u8], is_folder: bool) -> Result<Node> {
    let names: Vec<&[u8]> = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).collect();
    check_depth(names.len())?;
    let mut node = top.clone();
    for (depth, name) in names.iter().enumerate() {
        let wants_folder = is_folder || depth + 1 < names.len();
        let fits = |node: &Node| {
            node.is_folder() == wants_folder
                && (node.name == *name || (name.contains(&b'\\') && shown(&node.name).as_bytes() == *name))
        };
        node =
            repository.listing(&node)?.find(|node| node.as_ref().map_or(true, fits)).unwrap_or(Err(Error::NotFound))?;
    }
    if node.is_folder() == is_folder { Ok(node) } else { Err(Error::NotFound) }
}

fn list_in(
    repository: &Repository,
    folder: &Node,
    path: &[u8],
    prefix: &str,
    depth: usize,
    visit: Visit,
) -> Result<()> {
    check_depth(depth)?;
    for node in repository.listing(folder)? {
        let node = node?;
        let path = path_to(path, &node);
        let text = shown(&path);
        if !node.is_folder() || node.pieces.is_empty() {
            if text.starts_with(prefix) {
                visit(text, &node)?;
            }
        } else if text.starts_with(prefix) || prefix.starts_with(&text) {
            list_in(repository, &node, &path, prefix, depth + 1, visit)?;
        }
    }
    Ok(())
}

/// Visits everything whose path begins with `prefix`, in order, but for the folders that are not empty.
pub fn list(repository: &Repository, top: &Node, prefix: &str, visit: Visit) -> Result<()> {
    list_in(repository, top, b"", prefix, 0, visit)
}

/// Gives a range of a file's bytes to `take`, in order.
pub fn read(
    repository: &Repository,
    file: &Node,
    range: Range<u64>,
    take: &mut (dyn FnMut(Vec<u8>) -> Result<()> + Send),
) -> Result<()> {
    let mut end = 0;
    let mut parts = file.pieces.iter().filter_map(|piece| {
        let start = end;
        end += piece.size;
        let wanted = range.start.max(start)..range.end.min(end);
        (!wanted.is_empty()).then(|| (piece, wanted.start - start..wanted.end - start))
    });
    repository.in_parallel(|| {
        loop {
            let some: Vec<(&Piece, Range<u64>)> = parts.by_ref().take(CHUNKS_AHEAD).collect();
            if some.is_empty() {
                return Ok(());
            }
            let chunks: Vec<_> =
                some.par_iter().map(|(piece, _)| piece.chunk.map(|_| repository.read_piece(piece))).collect();
            for ((_, within), chunk) in some.into_iter().zip(chunks) {
                match chunk {
                    Some(bytes) => take(bytes?[within.start as usize..within.end as usize].to_vec())?,
                    None => {
                        for start in within.clone().step_by(MAX_FRAME_BYTES) {
                            take(vec![0; (within.end - start).min(MAX_FRAME_BYTES as u64) as usize])?;
                        }
                    }
                }
            }
        }
    })
}

#[derive(Clone, Copy)]
pub enum Change {
    Added,
    Removed,
    Changed,
}

type Report<'a> = &'a mut dyn FnMut(String, Change) -> Result<()>;

/// A folder's own time follows from what is added to it and removed, so it does not count as a change.
fn differs(old: &Node, new: &Node) -> bool {
    !old.looks_like(new) || (new.kind != Kind::Folder && (old.pieces != new.pieces || old.modified != new.modified))
}

fn diff_in(repository: &Repository, old: &Node, new: &Node, path: &[u8], depth: usize, report: Report) -> Result<()> {
    if !new.is_folder() || old.pieces == new.pieces {
        return Ok(());
    }
    check_depth(depth)?;
    let (mut olds, mut news) = (repository.listing(old)?, repository.listing(new)?);
    let (mut old, mut new) = (olds.next().transpose()?, news.next().transpose()?);
    loop {
        let side = match (&old, &new) {
            (Some(old), Some(new)) => order(old.key(), new.key()),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (None, None) => return Ok(()),
        };
        let before = if side.is_le() { std::mem::replace(&mut old, olds.next().transpose()?) } else { None };
        let after = if side.is_ge() { std::mem::replace(&mut new, news.next().transpose()?) } else { None };
        let Some(node) = after.as_ref().or(before.as_ref()) else { continue };
        let (path, nothing) = (path_to(path, node), Node { kind: node.kind, ..Node::default() });
        match (&before, &after) {
            (None, _) => report(shown(&path), Change::Added)?,
            (_, None) => report(shown(&path), Change::Removed)?,
            (Some(before), Some(after)) if differs(before, after) => report(shown(&path), Change::Changed)?,
            _ => {}
        }
        diff_in(
            repository,
            before.as_ref().unwrap_or(&nothing),
            after.as_ref().unwrap_or(&nothing),
            &path,
            depth + 1,
            report,
        )?;
    }
}

/// Reports each path that differs between two snapshots, in order. Folders that are the same are not read.
pub fn diff(repository: &Repository, old: &Node, new: &Node, report: Report) -> Result<()> {
    diff_in(repository, old, new, b"", 0, report)
}

pub type Harmed = (String, Vec<Range<u64>>);

/// Finds the paths that need chunks which are in no pack, or only in frames that have lost bytes.
pub struct Losses<'a> {
    repository: &'a Repository,
    lost_frames: HashSet<u32>,
    /// Listings under which nothing is lost. Snapshots share most of theirs.
    whole: HashSet<Vec<Piece>>,
}

impl<'a> Losses<'a> {
    /// `lost` are ranges of packs.
    pub fn new(repository: &'a Repository, lost: &[(usize, Range<u64>)]) -> Self {
        let index = &repository.index;
        let frames = lost.iter().flat_map(|(pack, range)| {
            let frames = index.packs.get(*pack).map_or(0..0, |pack| pack.frames.clone());
            frames.filter(|&number| {
                let frame = &index.frames[number];
                frame.offset < range.end && range.start < frame.offset + u64::from(frame.stored)
            })
        });
        Self { repository, lost_frames: frames.map(|frame| frame as u32).collect(), whole: HashSet::new() }
    }

    fn is_lost(&self, id: &Id) -> bool {
        let index = &self.repository.index;
        index.copies(id).all(|copy| self.lost_frames.contains(&index.chunks[copy].frame))
    }

    /// A snapshot's first `limit` harmed paths, each with its lost ranges.
    pub fn in_snapshot(&mut self, top: &Node, limit: usize) -> Result<Vec<Harmed>> {
        let mut found = Vec::new();
        self.find(top, b"", 0, limit, &mut found)?;
        Ok(found)
    }

    /// Says whether all of a node is whole.
    fn find(&mut self, node: &Node, path: &[u8], depth: usize, limit: usize, found: &mut Vec<Harmed>) -> Result<bool> {
        check_depth(depth)?;
        if node.is_folder() && self.whole.contains(&node.pieces) {
            return Ok(true);
        }
        let mut end = 0;
        let ranges = node.pieces.iter().filter_map(|piece| {
            end += piece.size;
            piece.chunk.is_some_and(|id| self.is_lost(&id)).then(|| end - piece.size..end)
        });
        let mut lost: Vec<Range<u64>> = ranges.collect();
        let mut is_whole = true;
        if lost.is_empty() && node.is_folder() {
            match self.repository.listing(node) {
                Err(Error::Lost) => lost.push(0..node.size()),
                listing => {
                    for child in listing? {
                        let child = child?;
                        is_whole &= self.find(&child, &joined(path, &child.name), depth + 1, limit, found)?;
                        if !is_whole && found.len() >= limit {
                            break;
                        }
                    }
                }
            }
        }
        if !lost.is_empty() {
            found.push((shown(path) + if node.is_folder() { "/" } else { "" }, lost));
            return Ok(false);
        }
        if is_whole && node.is_folder() {
            self.whole.insert(node.pieces.clone());
        }
        Ok(is_whole)
    }
}
