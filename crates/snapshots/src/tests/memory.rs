//! A host in memory, and ways to fill it.

use std::sync::{Arc, Mutex};

use crate::browse;
use crate::chunker::Chunker;
use crate::error::{Error, Result};
use crate::node::{Kind, LISTING, Node, Piece};
use crate::repository::{Host, Repository, lock};
use crate::table::{Frame, Table};

pub const ID_KEY: [u8; 32] = *b"whats the Elvish word for friend";
pub const TABLE_KEY: [u8; 32] = [7; 32];

#[derive(Default)]
struct MemoryHost(Mutex<Vec<Vec<u8>>>);

impl Host for MemoryHost {
    fn fetch(&self, pack: u32, offset: u64, length: u32) -> Result<Vec<u8>> {
        let range = offset as usize..offset as usize + length as usize;
        lock(&self.0)[pack as usize].get(range).map(<[u8]>::to_vec).ok_or(Error::Lost)
    }

    fn store(&self, pack: Vec<u8>) -> Result<()> {
        lock(&self.0).push(pack);
        Ok(())
    }

    fn input(&self) -> Result<Vec<u8>> {
        Ok(Vec::new())
    }

    fn check_running(&self) -> Result<()> {
        Ok(())
    }
}

/// Seeded bytes.
pub struct Random(blake3::OutputReader);

impl Random {
    pub fn new(seed: &str) -> Self {
        Self(blake3::Hasher::new().update(seed.as_bytes()).finalize_xof())
    }

    pub fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.fill(&mut bytes);
        bytes
    }

    pub fn below(&mut self, limit: usize) -> usize {
        self.bytes(4).iter().fold(0, |value, &byte| value << 8 | usize::from(byte)) % limit
    }
}

pub fn chunker() -> Chunker {
    Chunker::new(ID_KEY, &TABLE_KEY)
}

pub fn repository() -> Repository {
    Repository::new(Arc::new(MemoryHost::default()), ID_KEY, &TABLE_KEY, 1 << 20, 1)
}

/// A table as a pack has it, without the size that follows.
pub fn table_of(frames: Vec<Frame>) -> Vec<u8> {
    let mut bytes = Vec::new();
    Table { listings: true, frames }.append_to(&mut bytes);
    bytes.truncate(bytes.len() - 4);
    bytes
}

pub fn add_pack(repository: &mut Repository, frames: &[u8], table: &[u8]) -> Result<()> {
    repository.index.add(Table::read(table, (frames.len() + table.len() + 4) as u64)?, true);
    repository.host.store(frames.to_vec())
}

/// Adds a pack of one frame, whose table says that the `stored` bytes are `chunk`.
pub fn add_frame(repository: &mut Repository, stored: &[u8], chunk: &[u8]) -> Piece {
    let id = repository.chunker.id(chunk);
    let table = table_of(vec![Frame { stored: stored.len() as u32, chunks: vec![(id, chunk.len() as u32)] }]);
    add_pack(repository, stored, &table).expect("the table is valid");
    Piece { size: chunk.len() as u64, chunk: Some(id) }
}

pub fn node(name: &str, kind: Kind) -> Node {
    Node { name: name.into(), kind, mode: 0o755, ..Node::default() }
}

pub fn listing_of(nodes: &[Node]) -> Vec<u8> {
    let mut bytes = LISTING.header.to_vec();
    nodes.iter().for_each(|node| node.write(&mut bytes));
    bytes
}

/// Stores any bytes as a folder's listing.
pub fn folder(repository: &mut Repository, name: &str, listing: &[u8]) -> Node {
    Node { pieces: vec![add_frame(repository, listing, listing)], ..node(name, Kind::Folder) }
}

pub fn paths_in(repository: &Repository, top: &Node) -> Result<Vec<String>> {
    let mut paths = Vec::new();
    browse::list(repository, top, "", &mut |path, _| {
        paths.push(path);
        Ok(())
    })?;
    Ok(paths)
}
