//! A folder's listing: one node for each thing in it.

use std::cmp::Ordering;

use crate::chunker::{CONTENT, Id};
use crate::codec::{Format, Reader, put_bytes, put_number, put_signed};
use crate::error::{Result, malformed};

pub const LISTING: Format = Format { header: *b"TSls\x01", label: "folder's listing" };
pub const MAX_LISTING_BYTES: u64 = 512 << 20;
/// Folders within folders.
pub const MAX_DEPTH: usize = 1024;
const MAX_NAME_BYTES: usize = 1024;
const MAX_TARGET_BYTES: usize = 64 << 10;
const MAX_ATTRIBUTE_BYTES: usize = 64 << 20;
const MAX_FILE_BYTES: u64 = 1 << 53;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Kind {
    File,
    Folder,
    /// The top of a snapshot that is no folder on the disk, and so has no attributes to restore.
    #[default]
    Top,
    Link,
    Fifo,
    Socket,
    CharacterDevice,
    BlockDevice,
}

const KINDS: [Kind; 8] = [
    Kind::File,
    Kind::Folder,
    Kind::Top,
    Kind::Link,
    Kind::Fifo,
    Kind::Socket,
    Kind::CharacterDevice,
    Kind::BlockDevice,
];

/// Seconds since 1970, and nanoseconds.
pub type Time = (i64, u32);

/// Part of a file or a listing. Without a chunk it is a hole.
#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq)]
pub struct Piece {
    pub size: u64,
    pub chunk: Option<Id>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    pub name: Vec<u8>,
    pub kind: Kind,
    pub mode: u32,
    pub owner: (u32, u32),
    pub modified: Time,
    /// With the inode, it tells the next backup that a file is as it was. Folders have neither, so that their parents'
    /// listings change no more than they must.
    pub changed: Time,
    pub inode: u64,
    /// Its disk, if it has several names. Nodes with the same disk and inode are hard links to one file.
    pub shared_on: Option<u64>,
    pub device: u64,
    pub target: Vec<u8>,
    /// Extended attributes, in the order of their names.
    pub attributes: Vec<(Vec<u8>, Vec<u8>)>,
    /// A file's bytes, or a folder's listing. An empty folder has none.
    pub pieces: Vec<Piece>,
}

/// Orders the things in a folder as their whole paths are ordered, in which a slash follows a folder's name.
pub fn order(a: (&[u8], bool), b: (&[u8], bool)) -> Ordering {
    fn key((name, is_folder): (&[u8], bool)) -> impl Iterator<Item = &u8> {
        name.iter().chain(is_folder.then_some(&b'/'))
    }
    key(a).cmp(key(b))
}

fn read_time(reader: &mut Reader) -> Result<Time> {
    Ok((reader.signed()?, reader.number(999_999_999)? as u32))
}

fn read_piece(reader: &mut Reader) -> Result<Piece> {
    let number = reader.number(2 * MAX_FILE_BYTES)?;
    let (size, is_hole) = (number >> 1, number & 1 == 1);
    if size == 0 || (!is_hole && size > CONTENT.2 as u64) {
        return malformed(format!("a chunk has {size} bytes, and the limit is {}", CONTENT.2));
    }
    Ok(Piece { size, chunk: if is_hole { None } else { Some(reader.fixed()?) } })
}

impl Node {
    pub fn is_folder(&self) -> bool {
        matches!(self.kind, Kind::Folder | Kind::Top)
    }

    pub fn key(&self) -> (&[u8], bool) {
        (&self.name, self.is_folder())
    }

    pub fn size(&self) -> u64 {
        self.pieces.iter().fold(0, |size, piece| size.saturating_add(piece.size))
    }

    /// Whether a restore would make the same of both, apart from times and from what is in a folder.
    pub fn looks_like(&self, other: &Self) -> bool {
        (self.kind, self.mode, self.owner, self.device) == (other.kind, other.mode, other.owner, other.device)
            && (&self.target, &self.attributes) == (&other.target, &other.attributes)
    }

    pub fn write(&self, output: &mut Vec<u8>) {
        put_bytes(output, &self.name);
        for number in [self.kind as u32, self.mode, self.owner.0, self.owner.1] {
            put_number(output, number.into());
        }
        for (seconds, nanoseconds) in [self.modified, self.changed] {
            put_signed(output, seconds);
            put_number(output, nanoseconds.into());
        }
        for number in
            [self.inode, self.shared_on.is_some().into()].into_iter().chain(self.shared_on).chain([self.device])
        {
            put_number(output, number);
        }
        put_bytes(output, &self.target);
        put_number(output, self.attributes.len() as u64);
        for (name, value) in &self.attributes {
            put_bytes(output, name);
            put_bytes(output, value);
        }
        put_number(output, self.pieces.len() as u64);
        for Piece { size, chunk } in &self.pieces {
            put_number(output, size << 1 | u64::from(chunk.is_none()));
            output.extend(chunk.iter().flatten());
        }
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        let node = Self {
            name: reader.bytes(MAX_NAME_BYTES)?.to_vec(),
            kind: KINDS[reader.number(KINDS.len() as u64 - 1)? as usize],
            mode: reader.number(0o7777)? as u32,
            owner: (reader.number(u32::MAX.into())? as u32, reader.number(u32::MAX.into())? as u32),
            modified: read_time(reader)?,
            changed: read_time(reader)?,
            inode: reader.number(u64::MAX)?,
            shared_on: if reader.number(1)? == 1 { Some(reader.number(u64::MAX)?) } else { None },
            device: reader.number(u64::MAX)?,
            target: reader.bytes(MAX_TARGET_BYTES)?.to_vec(),
            attributes: reader
                .list(|each| Ok((each.bytes(MAX_NAME_BYTES)?.to_vec(), each.bytes(MAX_ATTRIBUTE_BYTES)?.to_vec())))?,
            pieces: reader.list(read_piece)?,
        };
        let (what, limit) =
            if node.is_folder() { ("a folder's listing", MAX_LISTING_BYTES) } else { ("a file", MAX_FILE_BYTES) };
        if node.size() > limit {
            return malformed(format!("{what} has {} bytes, and the limit is {limit}", node.size()));
        }
        Ok(node)
    }

    /// The top of a snapshot, from its record.
    pub fn top(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let node = Self::read(&mut reader)?;
        reader.end()?;
        if node.is_folder() && node.name.is_empty() { Ok(node) } else { malformed("its top is not a folder") }
    }
}

/// The nodes of a listing, read one at a time. Each has a name that stays inside its folder, and that no other has.
pub struct Listing {
    bytes: Vec<u8>,
    offset: usize,
    last: Option<(Vec<u8>, bool)>,
    /// The lengths of the beginnings of the last name that are names themselves. A folder of such a name may yet come.
    prefixes: Vec<usize>,
}

impl Listing {
    pub fn new(bytes: Vec<u8>) -> Result<Self> {
        let rest = if bytes.is_empty() { 0 } else { Reader::after_header(&bytes, &LISTING)?.0.len() };
        Ok(Self { offset: bytes.len() - rest, bytes, last: None, prefixes: Vec::new() })
    }

    fn read(&mut self) -> Result<Node> {
        let mut reader = Reader(&self.bytes[self.offset..]);
        let node = Node::read(&mut reader)?;
        self.offset = self.bytes.len() - reader.0.len();
        let name = node.name.as_slice();
        if matches!(name, b"" | b"." | b"..") || name.iter().any(|byte| b"/\0".contains(byte)) || node.kind == Kind::Top
        {
            return malformed("a name in a listing is not that of a file");
        }
        if let Some((last, was_folder)) = &self.last {
            self.prefixes.retain(|&length| name.starts_with(&last[..length]));
            if order((last, *was_folder), node.key()).is_ge() || self.prefixes.contains(&name.len()) {
                return malformed("the names in a listing repeat or are out of order");
            }
        }
        self.prefixes.push(name.len());
        self.last = Some((name.to_vec(), node.is_folder()));
        Ok(node)
    }
}

impl Iterator for Listing {
    type Item = Result<Node>;

    fn next(&mut self) -> Option<Result<Node>> {
        let node = (self.offset < self.bytes.len()).then(|| self.read())?;
        if node.is_err() {
            self.offset = self.bytes.len();
        }
        Some(node)
    }
}

/// Adds a node to the bytes of a listing.
pub fn append(listing: &mut Vec<u8>, node: &Node) {
    if listing.is_empty() {
        listing.extend(LISTING.header);
    }
    node.write(listing);
}

/// `folder/name`, or just the name at the top.
pub fn joined(folder: &[u8], name: &[u8]) -> Vec<u8> {
    if folder.is_empty() { name.to_vec() } else { [folder, name].join(&b'/') }
}

pub fn check_depth(depth: usize) -> Result<()> {
    if depth <= MAX_DEPTH { Ok(()) } else { malformed(format!("its folders are more than {MAX_DEPTH} deep")) }
}
