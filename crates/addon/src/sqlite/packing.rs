//! Values and rows cross to and from JavaScript in one buffer, since each call into Node costs more than a value's copy.
//!
//! A value is a tag, then nothing for null, a double for a number, or a 32-bit length and the bytes for text and blobs.
//! Rows are a 32-bit count of columns, each column's name as text, then every row's values. All is little-endian.

use napi::Result;
use rusqlite::Statement;
use rusqlite::types::ValueRef;

use super::{failure, misuse};

const NULL: u8 = 0;
const NUMBER: u8 = 1;
const TEXT: u8 = 2;
const BLOB: u8 = 3;

const MAX_SAFE_INTEGER: f64 = 9_007_199_254_740_991.0;

fn unpack<'a>(packed: &mut &'a [u8]) -> Option<ValueRef<'a>> {
    let tag = *packed.split_off_first()?;
    match tag {
        NULL => Some(ValueRef::Null),
        NUMBER => {
            let number = f64::from_le_bytes(packed.split_off(..8)?.try_into().ok()?);
            let is_whole = number.fract() == 0.0 && number.abs() <= MAX_SAFE_INTEGER;
            Some(if is_whole { ValueRef::Integer(number as i64) } else { ValueRef::Real(number) })
        }
        TEXT | BLOB => {
            let length = u32::from_le_bytes(packed.split_off(..4)?.try_into().ok()?);
            let bytes = packed.split_off(..length as usize)?;
            Some(if tag == TEXT { ValueRef::Text(bytes) } else { ValueRef::Blob(bytes) })
        }
        _ => None,
    }
}

fn pack(value: ValueRef, packed: &mut Vec<u8>) {
    let (tag, bytes) = match value {
        ValueRef::Null => return packed.push(NULL),
        ValueRef::Integer(number) => (NUMBER, &(number as f64).to_le_bytes()[..]),
        ValueRef::Real(number) => (NUMBER, &number.to_le_bytes()[..]),
        ValueRef::Text(bytes) => (TEXT, bytes),
        ValueRef::Blob(bytes) => (BLOB, bytes),
    };
    packed.push(tag);
    if tag != NUMBER {
        // SQLite holds no value of 2 GiB or more.
        packed.extend((bytes.len() as u32).to_le_bytes());
    }
    packed.extend_from_slice(bytes);
}

/// Gives each of the statement's parameters its value.
pub fn bind(statement: &mut Statement, mut packed: &[u8]) -> Result<()> {
    for index in 1..=statement.parameter_count() {
        let value = unpack(&mut packed).ok_or_else(|| misuse("a statement has too few values"))?;
        statement.raw_bind_parameter(index, value).map_err(failure)?;
    }
    if packed.is_empty() { Ok(()) } else { Err(misuse("a statement has too many values")) }
}

/// Runs the statement to its end. The result is empty if it gives no row.
pub fn rows(statement: &mut Statement) -> rusqlite::Result<Vec<u8>> {
    let mut packed = Vec::new();
    let mut rows = statement.raw_query();
    while let Some(row) = rows.next()? {
        // The columns are known only now: the first step prepares the statement again if the tables have changed.
        let statement = row.as_ref();
        let columns = statement.column_count();
        if packed.is_empty() {
            packed.reserve(1024);
            packed.extend((columns as u32).to_le_bytes());
            for column in 0..columns {
                pack(statement.column_name(column)?.into(), &mut packed);
            }
        }
        for column in 0..columns {
            pack(row.get_ref(column)?, &mut packed);
        }
    }
    Ok(packed)
}
