use std::fmt::{self, Display, Formatter};

/// What can be wrong with a code, a loss pattern or the choice of instruction set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    Shape { data: usize, parity: usize },
    PointCount { given: usize, needed: usize },
    RepeatedPoint(u8),
    SourceCount { given: usize, needed: usize },
    RepeatedSource(usize),
    NoSuchShard { index: usize, shards: usize },
    UnavailableLevel { asked: String, available: Vec<&'static str> },
    FaultyLevel(&'static str),
}

impl Display for Error {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shape { data, parity } => {
                write!(f, "a code needs at least 1 data shard and at most 256 shards in all, not {data}+{parity}")
            }
            Self::PointCount { given, needed } => write!(f, "the code needs {needed} points, not {given}"),
            Self::RepeatedPoint(point) => write!(f, "points must differ, but {point} occurs twice"),
            Self::SourceCount { given, needed } => write!(f, "decoding needs {needed} shards, not {given}"),
            Self::RepeatedSource(index) => write!(f, "shard {index} is given twice"),
            Self::NoSuchShard { index, shards } => write!(f, "there is no shard {index} among {shards}"),
            Self::UnavailableLevel { asked, available } => write!(
                f,
                "TALLYSTICK_SIMD asks for {asked:?}, which this CPU does not have. Unset it, or choose one of: {}",
                available.join(", ")
            ),
            Self::FaultyLevel(name) => write!(
                f,
                "The {name} kernel gave a wrong answer in its self-check. Set TALLYSTICK_SIMD to a lower level"
            ),
        }
    }
}

impl std::error::Error for Error {}
