use std::fmt::Write;

/// Why a whole operation ended.
#[derive(Clone, Debug, PartialEq)]
pub enum Error {
    /// The host has stopped it, and knows why.
    Stopped,
    /// Some chunk is in no pack, or its bytes cannot be read from the stores.
    Lost,
    /// Stored bytes break the format or one of its limits.
    Malformed(String),
    /// A format's name and the version that was found.
    Unsupported(&'static str, u8),
    Invalid(String),
    /// A path that is in a restore's way.
    Exists(String),
    NotFound,
    Io(String),
}

pub type Result<T> = std::result::Result<T, Error>;

pub fn malformed<T>(reason: impl Into<String>) -> Result<T> {
    Err(Error::Malformed(reason.into()))
}

/// What went wrong with one path, in an operation that went on.
#[derive(Clone, Debug)]
pub struct Problem {
    pub path: String,
    pub reason: String,
    /// Whether its bytes cannot be restored from the stores.
    pub lost: bool,
}

/// A name as text. Bytes that are not UTF-8 are shown as `\xfc`, so that the file can be found.
pub fn shown(name: &[u8]) -> String {
    let mut text = String::with_capacity(name.len());
    for part in name.utf8_chunks() {
        text.push_str(part.valid());
        for byte in part.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}
